"""`result.labels` gives the labels of a run in one process, bounded or not."""

from itertools import permutations

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc._hosts.beam import history, labels
from beam_fkc._operator.outputs import Retired, ToLabel
from beam_fkc._operator.store import MemoryBag, MemoryValue
from tests.operator import test_labels as live
from tests.transforms.support import _CAUGHT, _catch, bounded, operator, pipeline, points, settings

JOBS = [
    *live.JOBS[:5],
    {"window": "60s", "every": "20s", "shards": 2, "vectors": False},
    {"window": "60s", "every": "20s", "sticky": 0.2, "vectors": False, "spread": True},
]


@pytest.mark.parametrize("runner", ["fn", "stream"])
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.sweep(quick=2)
def test_labels_are_those_of_the_summaries_and_of_one_process(job, runner, monkeypatch):
    monkeypatch.setattr(history, "IN_MEMORY_BYTES", 3000)
    monkeypatch.setattr("beam_fkc._hosts.files.sorting.STEP_BYTES", 1000)
    records, stream = live.some_records(size=150), Stream()
    for start in range(0, len(records), 25):
        stream.advance_watermark_to(start).add_elements(records[start : start + 25])
    with pipeline(runner) as beams:
        source = stream if runner == "stream" else beam.Create(records)
        result = beams | source | operator(**job, key="k", features="v")
        result.summaries | "summaries" >> beam.Map(_catch, "summaries")
        result.labels | "labels" >> beam.Map(_catch, "labels")
    summaries, found = ([each for each, _ in _CAUGHT.pop(n)] for n in ("summaries", "labels"))
    assert live.by_id(found) == live.brute_force(records, summaries, job)
    assert not any("center_vectors" in summary for summary in summaries)
    if "shards" not in job:
        assert live.by_id(found) == live.by_id(live.Stream(job).run(records, 40)["labels"])


def test_the_whole_input_has_no_summary_before_a_record():
    result = pipeline() | beam.Create([{}]) | operator(window="all", every=None)
    with pytest.raises(ValueError, match="the whole input has only one"):
        _ = result.labels


def test_a_summary_and_its_records_may_come_in_any_order_and_leave_no_state():
    [summary] = bounded([points([1, 2, 3])], config := settings())
    name = summary["window_end"], None, None
    outputs = ToLabel(name, points([301])), ToLabel(name, points([302, 303])), Retired(name, 3)
    messages = [each for output in outputs for each in labels.operator_messages(None, output)]
    step = labels._MeasureStream(config)
    for order in permutations([*messages, labels.summary_message(summary)]):
        cells = MemoryValue(), MemoryBag(), MemoryBag()
        found = [each for message in order for each in step.process(message, *cells)]
        assert sorted(n for each in found for n in each.ids) == [301, 302, 303]
        assert not any(cell.read() for cell in cells)
