"""The sketch's limits, each far above real use. docs/reference/limits.md gives the reasons."""

MAX_DIMENSIONS = 16_384
MAX_EFFORT = 1_000_000
MAX_GROUPS = 10_000
MAX_K = 10_000
MAX_OUTLIERS = 1_000
MAX_POINTS = 1_000_000_000
MAX_SHARDS = 1_024

#: The coordinates, ids and kept columns that one sketch may hold, in bytes: by default, and when
#: `max_points` says how large it may be. An update and the stored form each make copies, so the
#: peak is several times this. Neither follows the machine, since answers depend on them.
MAX_SKETCH_BYTES, MAX_CAPPED_SKETCH_BYTES = 256 << 20, 2 << 30

#: What may wait for one key's clock by default, beyond the vectors of one slice. Flink reads a bag
#: whole, on its heap.
WAITING_BYTES = 256 << 20

#: A window of fewer points is cheap to hold, so holding most of it is no news.
LARGE_WINDOW = 5_000
