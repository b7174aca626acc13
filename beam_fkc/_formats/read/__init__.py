"""Reading files of records as Arrow tables."""
