"""Section 4 of "Fair Center Clustering in Sliding Windows", rerun."""
