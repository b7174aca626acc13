"""The names of what every host counts and measures, and what they mean."""

NAMESPACE = "beam_fkc"

UNWRITTEN = "unwritten"

#: Every record read ends up in one of points, late, rejected and duplicates, or still waits.
COUNTERS = {
    "read": "Records read.",
    "points": "Records that a window has taken.",
    "late": "Records that came after all their windows had been emitted.",
    "partly_late": "Records that missed some of their windows, and count in the others.",
    "rejected": "Records that could not be used.",
    "duplicates": "Records that were delivered again.",
    "summaries": "Summaries made.",
    "thinned": "Summaries whose sketch dropped points to stay under its cap.",
}

GAUGES = {
    "points_held": "Points in sketches.",
    "state_bytes": "The size of sketches and of waiting points.",
    "points_waiting": "Points that wait for their key's clock.",
    "clock_lag_seconds": "How far a key's clock is behind the wall clock.",
    "last_radius": "The radius_bound of the last summary.",
}
