"""The units of epoch time."""

#: Ticks in a second, for each unit of epoch time.
TIME_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

#: Days since 1899-12-30, as spreadsheets count them.
EXCEL = "excel"
