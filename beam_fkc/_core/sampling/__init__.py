"""A small weighted sample of a window, behind cluster sizes and typical centers."""
