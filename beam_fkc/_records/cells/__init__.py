"""The several ways in which writers put one value in a cell."""
