"""`select`: rows of a pandas, polars or Arrow table in, and the chosen ones out."""
