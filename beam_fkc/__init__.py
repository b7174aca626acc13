"""A fair summary of a live stream: fair k-center over sliding windows."""
