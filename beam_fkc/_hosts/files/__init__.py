"""Sorting and labelling more than fits in memory, for a run on files in one process."""
