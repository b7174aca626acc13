"""One key's logic: its clock, the order of its points, its windows and its state. No Beam.

    Block -> KeyOperator -> ReorderBuffer -> Windows -> WindowSketch -> WindowCoreset -> summary

A host (a DoFn, or the live run) supplies a `Store` and the clocks, and drives `KeyOperator`.
All times are in microseconds since the epoch.
"""
