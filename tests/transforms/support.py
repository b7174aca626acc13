"""Small drivers for the operator: without Beam, and on the two in-process runners."""

import json
from base64 import b64decode
from collections import Counter, defaultdict
from datetime import datetime
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock, patch

import apache_beam as beam
import numpy as np
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_fkc import FairCenters
from beam_fkc._core import envelope
from beam_fkc._core.points import Points
from beam_fkc._hosts.beam.dofns import _COUNTERS
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import LAPSE
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.outputs import DeadLetter, digest_of, summarise
from beam_fkc._operator.queuing import QueuingSketch
from beam_fkc._operator.settings import FOREVER
from beam_fkc._operator.store import Store
from beam_fkc._operator.summary_record import SummaryRecord, fields_of, item_record

S = 1_000_000
YEAR = 365 * 86_400
NOW = 1_800_000_000  # the wall clock of Beam-free tests, in seconds
QUOTAS = {"a": 2, "b": 1}
FIELDS = {"features": ("x", "y"), "group": "g", "time": "t", "id": "id", "time_unit": "s"}


def settings(window="300s", every="300s", quotas=QUOTAS, fields=None, **more):
    columns = FIELDS | (fields or {})
    return FairCenters(**columns, quotas=quotas, window=window, every=every, **more).settings


def points(seconds, ids=None, dimensions=2):
    """Each point's vector and group follow from its id, which by default is its time."""
    times = np.round(np.asarray(seconds, float) * S).astype(np.int64)
    ids = times // S if ids is None else np.asarray(ids, np.int64)
    vectors = np.sin(np.outer(ids % 100_003, np.arange(1.0, dimensions + 1)) ** 2)
    return Points(vectors, (ids % 3).astype(np.int32), ("a", "b", "c"), times, ids)


def lattice(seconds):
    """Points with whole coordinates, so that their bytes are the same on every processor."""
    made = points(seconds)
    return made._replace(vectors=(made.ids[:, None] ** 2 * [3, 7] % [101, 89]).astype(float))


def golden(name):
    """A file that a release wrote. To cover a new version, add a file and keep the old one."""
    return json.loads((Path(__file__).parents[1] / "golden" / f"{name}.json").read_text())


def released(summaries):
    """Without the fields that the first release did not have."""
    return [_released(summary, SummaryRecord) for summary in summaries]


def _released(value, record):
    return {
        name: [_released(item, inner) for item in value[name]]
        if (inner := item_record(hint))
        else value[name]
        for name, hint, _, default in fields_of(record)
        if default is None or default.since <= 2
    }


def as_bounded(summaries):
    """A live run's summaries as they would be had its input been bounded: none is partial."""
    whole = [(s, s | {"partial": False, "digest": None}) for s in summaries]
    return [new | {"digest": digest_of(new)} if old["partial"] else old for old, new in whole]


def content(data):
    """What stored bytes hold, part by part, whatever the type that vectors are stored in."""
    if data.startswith(b"\0\0\0\0FKC"):  # the first piece in a bag
        return [content(data[4:])]
    if not data.startswith(b"FKC"):
        return data
    version, parts = envelope.decode(data[:4], 2, data, "value")
    parts = [content(bytes(part)) for part in parts]
    if (data[:4], version) == (b"FKCP", 2):
        version, parts[1] = 1, np.frombuffer(parts[1], "<f4").astype("<f8").tobytes()
    return data[:4], version, parts


def records(seconds, ids=None, **more):
    made = points(seconds, ids)
    rows = zip(seconds, made.vectors.tolist(), made.groups, made.ids.tolist(), strict=True)
    return [{"t": t, "x": x, "y": y, "g": "abc"[g], "id": i, **more} for t, (x, y), g, i in rows]


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def ends(summaries):
    """(end in seconds or position, count) of each summary."""
    return [(s["position"] or seconds(s["window_end"]), s["count"]) for s in summaries]


def ends_by_key(summaries):
    keys = {summary["key"] for summary in summaries}
    return {key: ends(s for s in summaries if s["key"] == key) for key in keys}


#: For every runner, with window and every 300 s: a key's times, and the `ends` that they give.
_EDGES = {
    "gaps": ([1, 299, 901], [(300, 2), (1200, 1)]),
    "boundary": ([300], [(600, 1)]),
    "one instant": ([7.001] * 100, [(300, 100)]),
    "ragged end": ([0, 200, 400], [(300, 2), (600, 1)]),
}
EDGE_ENDS = {key: expected for key, (_, expected) in _EDGES.items()}


def edge_rows():
    return [r for k, (times, _) in _EDGES.items() for r in records(times, range(len(times)), k=k)]


def coresets(blocks, config):
    return list(KeyOperator(config, Store.in_memory()).on_bounded_input(blocks))


def bounded(blocks, config):
    return [summarise(None, closed, config) for closed in coresets(blocks, config)]


class Key:
    """Hosts one key as a runner would, so that all state goes through its stored form."""

    def __init__(self, config, store=None, open_sketch=None):
        self.config, self.store = config, store or Store.in_memory()
        self._open_sketch = open_sketch or QueuingSketch
        self.now = NOW * S
        self.summaries, self.dead_letters, self.counts = [], [], Counter()

    def add(self, points, **more):
        """Without a `stamp`, the points come as from a live run's source."""
        return self.add_block(Block(points, **more))

    def add_block(self, block):
        return self._event(KeyOperator.on_points, block, self.now)

    def send(self, *times):
        for time in times:
            self.add(points([time]))
        return self

    def watermark(self, micros):
        while (time := self.operator.timers().event_time) is not None and time <= micros:
            self._event(KeyOperator.on_watermark, time, self.now)
        return self

    def wait(self, length, down=False):
        """Let the wall clock run. In a job that is `down`, timers fire only afterwards."""
        until = self.now + round(length * S)
        while (time := self.operator.timers().processing_time) is not None and time <= until:
            self.now = until if down else time
            self._event(KeyOperator.on_wall_clock, time, self.now)
        self.now = until
        return self

    def pause(self):
        """Long enough for the last few records alone to set the clock."""
        return self.wait(LAPSE / S)

    def end(self):
        return self._event(KeyOperator.on_watermark, FOREVER)

    def restore(self, cells):
        """Take the cells of a golden file. Those from before a bag was added lack it."""
        key_state, *bags = cells_of(self.store)
        for put, values in zip([key_state.write, *(bag.add for bag in bags)], cells, strict=False):
            for value in values:
                put(b64decode(value) if isinstance(value, str) else value)
        return self

    @property
    def operator(self):
        return KeyOperator(self.config, self.store, self._open_sketch)

    @property
    def cells(self):
        value, *bags = cells_of(self.store)
        return [[value.read()] if value.read() else [], *(bag.read() for bag in bags)]

    def _event(self, method, *arguments):
        operator = self.operator
        for output in method(operator, *arguments):
            if isinstance(output, DeadLetter):
                self.dead_letters.append(output)
                self.counts[output.output] += output.points.size
            else:
                self.summaries.append(summarise(None, output, self.config))
        operator.save()
        self.counts += operator.counts
        return self


def cells_of(store):
    return store.key_state, store.window_state, *store.levels, store.doubtful


_CAUGHT, _RUNS = defaultdict(list), count()


def _catch(element, name, timestamp=beam.DoFn.TimestampParam):
    _CAUGHT[name].append((element, timestamp.micros))


def pipeline(runner="fn", **options):
    chosen = FnApiRunner() if runner == "fn" else BundleBasedDirectRunner()
    return beam.Pipeline(chosen, PipelineOptions([], streaming=runner == "stream", **options))


def operator(**keywords):
    return FairCenters(**FIELDS | {"quotas": QUOTAS, "window": "300s", "every": "300s"} | keywords)


def reported_counters(done):
    totals = Counter()
    for counter in done.metrics().query(MetricsFilter().with_namespace("beam_fkc"))["counters"]:
        totals[counter.key.metric.name] += counter.committed
    return totals


def run(source, runner="fn", after=None, options=None, **keywords):
    """Run FairCenters on a list or a source. `after` is a transform for its summaries."""
    job, number = pipeline(runner, **options or {}), next(_RUNS)
    source = beam.Create(source) if isinstance(source, list) else source
    result = job | source | operator(**keywords)
    outputs = result._asdict() | ({"after": result.summaries | after} if after else {})
    for name, collection in outputs.items():
        collection | f"catch {name}" >> beam.Map(_catch, (number, name))
    spies = {name: Mock(wraps=counter) for name, counter in _COUNTERS.items()}
    with patch.dict(_COUNTERS, spies):
        done = job.run()
        done.wait_until_finish()
    caught = {name: _CAUGHT.pop((number, name), []) for name in outputs}
    caught["summaries"].sort(key=lambda pair: (pair[0]["key"] or "", ends(pair[:1])))
    counters = {n: sum(call.args[0] for call in spy.inc.mock_calls) for n, spy in spies.items()}
    if runner == "fn":  # the other runner reports the counters of a step's first bundle alone
        assert reported_counters(done) == Counter(counters)
    found = SimpleNamespace(**{name: [e for e, _ in pairs] for name, pairs in caught.items()})
    found.timestamps = [timestamp for _, timestamp in caught["summaries"]]
    found.counters, found.job = counters, done
    assert counters["read"] == sum(
        counters[n] for n in ("points", "late", "rejected", "duplicates")
    )
    assert all(counters[name] == len(caught[name]) for name in result._fields)
    return found
