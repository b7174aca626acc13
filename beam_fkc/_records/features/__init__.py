"""Which columns make up a point, and in what order."""
