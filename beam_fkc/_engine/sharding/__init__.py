"""One key on several workers."""
