"""Holds the logic of one key of a job: its clock, its windows and its state. It needs no Beam.

A host supplies a `Store` and the clocks, and drives `KeyOperator`. A point then goes this way:

    Block -> KeyOperator -> ReorderBuffer -> Windows -> WindowSketch -> WindowCoreset -> summary

    operator        takes a key's blocks, follows its clock, and says which timers to set
    settings        the job's options, worked out once, and the fingerprint of stored state
    blocks          blocks of points, their one order, and the buffer in which they wait
    clock           how far a key's records say that the stream has come
    admission       the points that are refused for their year, their length or their group
    edges           where windows and panes begin and end, by a duration or by the calendar
    windows         cuts the ordered points into windows, and feeds the sketch
    sketch          the key's sketch, which also takes points that come behind
    queuing         the same sketch, which takes a backlog's windows several at a time
    shards          the same sketch, spread over several workers
    solving         solves the windows that close, many in one call
    outputs         summaries and dead letters, as the dicts that users get
    labels          the operator that also labels each record, by the summary before it
    summary_record  the fields of a summary, and their versions
    key_state       the small state that every event reads and writes
    store           the cells in which a host keeps that state
    monitoring      the counters, gauges and warnings that every host gives

All times are in microseconds since the epoch.
"""
