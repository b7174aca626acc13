"""The Beam side of `FairCenters`: the graph, and the DoFns that host the engine.

    records -> ToBlocks -> Sketches (a KeyOperator for each key) -> coresets -> Solve -> summaries

With shards, or sticky centers on a stream, the sketches are kept in later steps:

    records -> ToBlocks -> Sketches -> commands -> Shards -> coresets -> Unite -> summaries
"""
