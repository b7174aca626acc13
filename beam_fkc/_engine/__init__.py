"""One key's logic: its clock, the order of its points, its windows and its state. No Beam."""
