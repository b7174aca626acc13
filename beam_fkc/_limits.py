"""The sketch's limits, each far above real use. docs/limits.md gives the reasons."""

MAX_DIMENSIONS = 16_384
MAX_EFFORT = 1_000_000
MAX_GROUPS = 10_000
MAX_K = 10_000
MAX_OUTLIERS = 1_000
MAX_POINTS = 1_000_000_000
MAX_SHARDS = 1_024

#: The coordinates that one sketch may hold, in bytes.
MAX_SKETCH_BYTES = 2 << 30

#: A window of fewer points is cheap to hold, so holding most of it is no news.
LARGE_WINDOW = 5_000
