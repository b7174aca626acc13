"""Reading CSV and JSON Lines."""
