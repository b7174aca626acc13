"""One key on several workers.

    KeyOperator with a ShardedSketch -> commands -> Shard -> coresets -> Merger -> summaries

The key's own step keeps the clock, the order and the counts. A generation is the life of one
sketch, from its first point until the window empties. Its last message clears all state downstream.
"""
