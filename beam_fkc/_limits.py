"""Sets the limits on sizes, each far above real use. docs/reference/limits.md gives the reasons."""

MAX_DIMENSIONS = 16_384
MAX_EFFORT = 1_000_000
MAX_GROUPS = 10_000
MAX_K = 10_000
MAX_OUTLIERS = 1_000
MAX_POINTS = 1_000_000_000
MAX_SHARDS = 1_024
MAX_TABLE_K = 1_000_000

#: The coordinates, ids and kept columns that one sketch may hold, in bytes: by default, and when
#: `max_points` says how large it may be. An update and the stored form each make copies, so the
#: peak is several times this. Neither follows the machine, since answers depend on them.
MAX_SKETCH_BYTES, MAX_CAPPED_SKETCH_BYTES = 256 << 20, 2 << 30

#: The bytes of points that may wait for one key's clock by default, beyond the vectors of one
#: slice. It is limited because Flink reads all that waits into its heap at once.
WAITING_BYTES = 256 << 20

#: A sketch warns that it holds most of its window only from this size up. Fewer points are cheap.
LARGE_WINDOW = 5_000
