"""Keeps a flood of warnings from filling a worker's disk."""

import time

_SECONDS = 60.0


class Throttle:
    """Lets one warning a minute through."""

    _next = float("-inf")

    def allows(self) -> bool:
        if (now := time.monotonic()) < self._next:
            return False
        self._next = now + _SECONDS
        return True
