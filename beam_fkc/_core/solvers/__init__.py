"""The paper's Query: fair centers of a coreset, and bounds on their quality."""
