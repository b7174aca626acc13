"""Reading times: epoch numbers, dates as text, and time zones."""
