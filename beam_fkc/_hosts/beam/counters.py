"""Tells how a worker is doing, in Beam's metrics and in its log."""

import logging
from collections.abc import Mapping
from typing import Any

from apache_beam.metrics import Metrics

from beam_fkc._formats.messages.throttle import Throttle
from beam_fkc._operator.metrics import COUNTERS, GAUGES, NAMESPACE
from beam_fkc._operator.operator import Gauges
from beam_fkc._operator.outputs import summary_counts
from beam_fkc._options.spans import SECOND

_COUNTERS = {name: Metrics.counter(NAMESPACE, name) for name in COUNTERS}
# Beam's gauges are 64-bit integers.
_GAUGES = {
    name: Metrics.gauge(NAMESPACE, f"{name}_millionths" if name == "last_radius" else name)
    for name in GAUGES
}
_LARGEST = 2.0**62
#: So many rejected records in a row are no accident.
_LONG_RUN = 100
_LOG = logging.getLogger(__name__)


class RejectionLog:
    """Warns once a minute while a worker rejects all that it gets, which may else go unseen."""

    def __init__(self) -> None:
        self._in_a_row, self._took_any, self._throttle = 0, False, Throttle()

    def note(self, read: int, rejected: int, reason: str) -> None:
        if rejected < read:
            self._in_a_row, self._took_any = 0, True
            return
        self._in_a_row += read
        if read and (self._in_a_row >= _LONG_RUN or not self._took_any) and self._throttle.allows():
            _LOG.warning(
                "FairCenters has rejected all of this worker's last %d record(s), so they give no "
                "summary (`result.rejected` has them). One of the reasons: %s",
                self._in_a_row,
                reason[:500],
            )


def count(amounts: Mapping[str, int]) -> None:
    for name, amount in amounts.items():
        _COUNTERS[name].inc(amount)


def note_summary(summary: Mapping[str, Any]) -> None:
    count(summary_counts(summary))
    if (radius := summary["radius_bound"]) is not None:
        _GAUGES["last_radius"].set(round(min(radius * 1e6, _LARGEST)))


def note_key(gauges: Gauges) -> None:
    """A gauge has one value, so it is that of the key that a worker handled last."""
    for name in ("points_held", "state_bytes", "points_waiting"):
        _GAUGES[name].set(getattr(gauges, name))
    if gauges.lag is not None:
        _GAUGES["clock_lag_seconds"].set(gauges.lag // SECOND)
