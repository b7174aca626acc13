"""The operator. Only blocks, stateful, solving, counters and fair_centers import Beam.

    records -> blocks -> stateful (one sketch a key) -> coresets -> solving -> summaries

A key's logic is plain Python: `history` for a bounded input, `stream` for an unbounded one.
Both order points with `ordering` and cut them into summaries with `windows`, so they agree.
"""
