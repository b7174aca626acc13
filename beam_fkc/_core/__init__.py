"""The algorithms: a sketch of a sliding window, and fair centers of it. No Beam and no I/O here.

Points go into a sketch, a sketch gives a coreset, and a solver turns a coreset into an answer.

- `envelope` wraps everything that is stored, with a kind, a version and a checksum.
- `lazy_rows` reads a large array a few rows at a time.
- `points` holds points by columns, the shape in which they travel.
- `quotas` lays quotas out for the kernels, and shares k out among groups.
- `balance` counts centers for quotas on several attributes, with the help of `programs`.
- `coreset` holds what a sketch hands to the solver.
- `geometry/` measures distances, finds nearest points, and is the boundary to numba.
- `config` works a sketch's options out into what the sketch and the solver need.
- `sketch/` is the paper's Update and Cleanup, with a cap on its size and a sample.
- `solve/` is the paper's Query, with its variants and its bounds.
"""
