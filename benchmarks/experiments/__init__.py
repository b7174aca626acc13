"""Section 4 of "Fair Center Clustering in Sliding Windows", rerun. See docs/explanation/experiments.md."""
