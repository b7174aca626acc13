"""Measure distances and find near points, in compiled code.

A *kernel* is a function that numba compiles. These files are the boundary to numba:

- `long_calls` keeps long compiled work open to Ctrl-C, and shows its progress.
- `jit` has the decorators that make kernels, and keeps their machine code on disk.
- `compiler` is a short pipeline for numba, and `lowering` writes its code for the usual operations.
- `intrinsics` adds the vector operations that numba lacks.

And these are the geometry:

- `distance` has the kernels that measure, for every metric.
- `narrow` makes float32 rows, whose matrix products bound their distances.
- `metrics` says which points each metric takes, and hands it to the kernels.
- `spaces` says which searches among many points there are. `buckets` does them by a k-d tree, and
  `products` by matrix products.
- `costs` is the metric and the space of a matrix from points to sites.
- `nearest` finds each row's nearest center, for every caller.
"""
