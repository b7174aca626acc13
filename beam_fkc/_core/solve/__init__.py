"""Choose fair centers of a coreset, and bound their quality: the rest of the paper's Query.

- `query` is the entry point. It runs the steps in order, and has fixed places and sticky centers.
- `plain` gives the same answers for many windows in one call, where they need only two steps.
- `demand` works out what a query asks of a coreset's groups, or of a whole table.
- `problem` says what a solver is asked, as plain data, and what it offers.
- `instance` picks a solver for a coreset, and turns its centers into bounds on the whole window.

There are two solvers. Each starts with the 3-approximation of Jones et al., and then searches.

- `small` and `small_search` scan all the points, which is fastest for a few centers.
- `large` uses an index, for many centers, points or dimensions.
- `search` and `swaps` are its local search, and that of every table.
- `chen` is another 3-approximation to start with, and the one that the paper uses.

These steps run only where they are asked for:

- `outliers` finds the points to leave out, and a start that does so.
- `certificate` spends the work that is spare on tighter bounds, with the help of `game`.
- `thresholds` keeps the ratio 3 under a balance, and on a matrix of costs.
- `fewest` finds how few centers reach a given radius.
- `ranks` orders the centers so that each first few are a good cover.
- `typical` trades a little radius for a lower mean distance.
"""
