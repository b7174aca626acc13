"""A summary as a table, with a row for each center."""
