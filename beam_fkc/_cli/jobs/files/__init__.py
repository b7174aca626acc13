"""The pipeline of a run on files, and its progress."""
