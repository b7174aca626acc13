"""Serves a live run's counters and gauges in Prometheus' format."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from beam_fkc._errors import UsageError
from beam_fkc._hosts.live.run import LiveRun
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.monitoring import COUNTERS, GAUGES, NAMESPACE, UNWRITTEN
from beam_fkc._options.spans import SECOND


class _RunCollector(Collector):
    """Collects a run's metrics. Keys are summed, and are no labels, since they may be many."""

    def __init__(self) -> None:
        self.run: LiveRun | None = None

    def collect(self) -> Iterator[Metric]:
        if self.run is None:
            return
        counts, keys, now = self.run.counts, list(self.run.keys.held.values()), wall_clock()
        unwritten = {UNWRITTEN: "Entries that their destination would not take."}
        for name, text in {**COUNTERS, **unwritten}.items():
            yield CounterMetricFamily(f"{NAMESPACE}_{name}", text, counts[name])
        lags = [key.gauges.lag + now - key.seen for key in keys if key.gauges.lag is not None]
        values = {
            "points_held": sum(key.gauges.points_held for key in keys),
            "state_bytes": sum(key.gauges.state_bytes for key in keys),
            "points_waiting": sum(key.gauges.points_waiting for key in keys),
            "clock_lag_seconds": max(lags) / SECOND if lags else None,
            "last_radius": self.run.last_radius,
        }
        yield GaugeMetricFamily(f"{NAMESPACE}_keys", "Keys that have state.", len(keys))
        backlog = self.run.source.backlog
        for name, text, value in [
            ("consumer_lag_messages", "Messages of the topic that are not read.", backlog.messages),
            ("consumer_lag_bytes", "Bytes of the followed file that are not read.", backlog.bytes),
        ]:
            if value is not None:
                yield GaugeMetricFamily(f"{NAMESPACE}_{name}", text, value)
        for name, text in GAUGES.items():
            yield GaugeMetricFamily(f"{NAMESPACE}_{name}", text, values[name])


@contextlib.contextmanager
def serving(host: str, port: int) -> Iterator[tuple[int, _RunCollector]]:
    """Serve metrics, and give the port and a collector whose `run` is to be set."""
    registry, collector = CollectorRegistry(), _RunCollector()
    registry.register(collector)
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise UsageError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    try:
        yield server.server_port, collector
    finally:
        server.shutdown()
        server.server_close()
