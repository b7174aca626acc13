"""The operator. Only its DoFns, its counters and fair_centers import Beam.

    records -> blocks -> stateful (one sketch a key) -> coresets -> solving -> summaries

A key's logic is plain Python: `history` for a bounded input, `stream` for an unbounded one.
Both order points with `ordering` and cut them into summaries with `windows`, so they agree.

With shards, or sticky centers on a stream, the sketches move to later steps (`shards`, `relayed`):

    stateful (one dispatcher a key) -> letters -> shards -> letters -> gatherer -> summaries
"""
