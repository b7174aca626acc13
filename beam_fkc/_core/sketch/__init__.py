"""Keep a small sketch of a sliding window: the paper's Update and Cleanup, under a cap.

- `capped` is the sketch that callers use. It holds the three parts below, and stores them.
- `sliding` is the paper's sketch: a pool of points, and a ladder of guesses over it.
- `thinning` keeps older points in a reservoir, once the paper's sketch would outgrow the cap.
- `sample` keeps a weighted sample of the window, for cluster sizes and typical centers.

`net` keeps points that never expire, in a form that can be united with others of its kind.

The paper's sketch is made of these:

- `ladder` lays the guesses out in arrays, and reads a coreset off them.
- `update` takes a block of points into every guess.
- `series` does many updates in one call, and reads a coreset after each.
- `attractors` finds an attractor in range of a point, which is most of an update's work.
- `high_dimension` does the same update by matrix products.
"""
