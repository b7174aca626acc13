"""The command's side of a live run: from flags to its source, its sinks and its state."""
