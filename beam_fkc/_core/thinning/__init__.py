"""What keeps a sketch under `max_points`: a reservoir of older points, beside the ladder."""
