"""Where runners depart from Beam's model, and what is done about it."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, StandardOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from beam_fkc._engine.operator import KeyOperator
from beam_fkc._errors import UsageError
from beam_fkc._options.spans import MINUTE

#: 9999-01-01. A watermark passes it only when the input ends. Unlike the end of the global
#: window, it is a timestamp that can still be windowed, printed and written to files.
END_OF_INPUT = 253_370_764_800_000_000

#: Dataflow rewrites a key's waiting points and its sketch in one commit, which may be held to
#: 180 MiB. One that is too large is retried without end.
DATAFLOW_WAITING_MIB = 144

#: Each probe timer's tag, which savepoints hold, and how many steps ahead it is set.
_PROBES = {"scout_8": 8, "scout_64": 64, "scout_512": 512}


def needs_grouping(records: beam.PCollection, keyed: bool) -> bool:
    """Whether a GroupByKey must replace state and timers, which are wrong or slow here."""
    runner = records.pipeline.runner
    if isinstance(runner, BundleBasedDirectRunner):
        return records.is_bounded  # what its last timer emits crashes a GroupByKey downstream
    if not isinstance(runner, FnApiRunner):
        return False
    if not records.is_bounded:
        raise UsageError(
            "FnApiRunner fires timers before their time, so it cannot summarise an unbounded "
            "input: use PrismRunner or a cluster, or for a TestStream the default runner"
        )
    return keyed  # its state cache costs over a millisecond a key


def is_dataflow(pipeline: beam.Pipeline) -> bool:
    return "Dataflow" in type(pipeline.runner).__name__


def with_end_marks(blocks: beam.PCollection) -> beam.PCollection:
    """Add an empty block for each key at the end of a TestStream, where timers come too late.

    The timers of BundleBasedDirectRunner, which DirectRunner picks for a stream, hold no watermark.
    So a GroupByKey downstream, as in `assert_that`, would close before the last windows came out.
    Its own GroupByKey does hold the watermark, and so does the element that it then gives.
    """
    pipeline = blocks.pipeline
    if not (
        isinstance(pipeline.runner, BundleBasedDirectRunner | SwitchingDirectRunner)
        and pipeline.options.view_as(StandardOptions).streaming
        and _has_test_stream(blocks)
    ):
        return blocks
    marks = (
        blocks
        | "Keys" >> beam.MapTuple(_end_mark)
        | "UntriggerKeys" >> beam.WindowInto(GlobalWindows())
    )
    marks.is_bounded = True
    marks = marks | "AwaitEnd" >> beam.GroupByKey() | "MarkEnd" >> beam.MapTuple(_end_mark)
    marked = (blocks, marks) | "WithEnd" >> beam.Flatten()
    marked.element_type, marked.is_bounded = blocks.element_type, False
    return marked


def _end_mark(key: str, _: Any) -> tuple[str, bytes]:
    return key, b""


def _has_test_stream(collection: Any) -> bool:
    step = producer = collection.producer
    while step is not None:
        if isinstance(step.transform, TestStream):
            return True
        step = step.parent
    return producer is not None and any(map(_has_test_stream, producer.inputs))


def is_direct(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, FnApiRunner | BundleBasedDirectRunner)


def has_one_worker(pipeline: beam.Pipeline) -> bool:
    return is_direct(pipeline) and pipeline.options.view_as(DirectOptions).direct_num_workers == 1


def timer_time(micros: int) -> Timestamp:
    """Portable runners keep timers to the millisecond, and rounding down would fire too early."""
    return Timestamp(micros=-(-min(micros, END_OF_INPUT) // 1000) * 1000)


def probe_timers(fired: int, event_time: int, now: int) -> Iterator[tuple[str, Timestamp]]:
    """Tags and times of timers past the next one, which find how far the watermark has run ahead.

    Flink takes up to a second to fire a timer that is set in the past, which on a backlog would be
    a second for each summary. A key that keeps up with the wall clock sets none of these.
    """
    step = max(event_time - fired, 1000)
    for tag, steps in _PROBES.items():
        if (ahead := fired + steps * step) < now:
            yield tag, timer_time(ahead)


def set_processing_timer(timer: Any, time: int | None, now: int, idle: int, firing: bool) -> None:
    """`firing`: whether this is the timer's own callback."""
    if time is not None:
        # The timer holds the output watermark where it was set, so a far one goes in hops.
        timer.set(timer_time(min(time, now + max(idle, MINUTE))))
    elif not firing:  # Prism fires a timer that is cleared, so this would never end
        timer.clear()


def processing_timer_time(operator: KeyOperator, fired: int, now: int) -> int:
    """The wall time that a timer was set for. On Prism, `fired` is the last event's timestamp."""
    timestamp, time = operator.state.timestamp, operator.timers().processing_time
    if timestamp is None or time is None or fired // 1000 != timestamp // 1000:
        return fired
    return min(time, now)
