"""Work around the ways in which runners depart from Beam's model."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.userstate import get_dofn_specs
from apache_beam.utils.timestamp import TIME_GRANULARITY, Timestamp

from beam_fkc._errors import UsageError
from beam_fkc._operator.operator import KeyOperator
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
    """Say whether a GroupByKey must replace state and timers, which are wrong or slow here."""
    runner = records.pipeline.runner
    if isinstance(runner, BundleBasedDirectRunner):
        return records.is_bounded  # What its last timer emits crashes a later GroupByKey.
    if isinstance(runner, SwitchingDirectRunner):  # It may pick FnApiRunner for a bounded input.
        return records.is_bounded and _has_timers(records.pipeline)
    if not isinstance(runner, FnApiRunner):
        return False
    if not records.is_bounded:
        raise UsageError(
            "FnApiRunner fires timers before their time, so it cannot summarise an unbounded "
            "input: use PrismRunner or a cluster, or for a TestStream the default runner"
        )
    # Its state cache costs over a millisecond a key.
    return keyed or _has_timers(records.pipeline)


def _has_timers(pipeline: beam.Pipeline) -> bool:
    """Say whether a step that is already in the pipeline has timers.

    FnApiRunner fuses the steps that read one collection. If two of them have timers, it closes a
    later GroupByKey or side input when the first has fired, and loses what the second emits.
    """
    steps = [pipeline.transforms_stack[0]]
    for step in steps:
        steps += step.parts
    dofns = (step.transform.dofn for step in steps if isinstance(step.transform, beam.ParDo))
    return any(get_dofn_specs(dofn)[1] for dofn in dofns)


def is_dataflow(pipeline: beam.Pipeline) -> bool:
    """Say whether the pipeline runs on Dataflow."""
    return "Dataflow" in type(pipeline.runner).__name__


def hold_watermark_for_timers(pipeline: beam.Pipeline, stateful: type[beam.DoFn]) -> None:
    """Make BundleBasedDirectRunner, which DirectRunner picks for a stream, follow Beam's model.

    There a timer holds no watermark, so a later GroupByKey would close its windows before the
    timer's summaries came, and drop them. The runner lets the evaluator of a transform be replaced.
    This one differs from its own only for steps of the class `stateful`.
    """
    if not isinstance(pipeline.runner, BundleBasedDirectRunner | SwitchingDirectRunner):
        return
    from apache_beam.runners.direct import transform_evaluator as direct

    class HoldingEvaluator(direct._ParDoEvaluator):
        def finish_bundle(self) -> Any:
            result = super().finish_bundle()
            step: Any = self._applied_ptransform.transform
            if isinstance(step.dofn, stateful):
                for key, state in self._step_context.partial_keyed_state.items():
                    times = [time for _, (_, _, time, _) in state.get_timers()[0]]
                    result.keyed_watermark_holds[key] = (
                        min(times) - TIME_GRANULARITY if times else None
                    )
            return result

    direct.TransformEvaluatorRegistry._test_evaluators_overrides[beam.ParDo] = HoldingEvaluator


def is_direct(pipeline: beam.Pipeline) -> bool:
    """Say whether the pipeline runs on one of Beam's runners in this process."""
    return isinstance(pipeline.runner, FnApiRunner | BundleBasedDirectRunner)


def has_one_worker(pipeline: beam.Pipeline) -> bool:
    """Say whether the pipeline runs in this process, on a single worker."""
    return is_direct(pipeline) and pipeline.options.view_as(DirectOptions).direct_num_workers == 1


def timer_time(micros: int) -> Timestamp:
    """Return a time for a timer, rounded up, since portable runners keep only milliseconds."""
    return Timestamp(micros=-(-min(micros, END_OF_INPUT) // 1000) * 1000)


def probe_timers(fired: int, event_time: int, now: int) -> Iterator[tuple[str, Timestamp]]:
    """Yield tags and times of timers past the next, which find how far the watermark has run.

    Flink takes up to a second to fire a timer that is set in the past, which on a backlog would be
    a second for each summary. A key that keeps up with the wall clock sets none of these.
    """
    step = max(event_time - fired, 1000)
    for tag, steps in _PROBES.items():
        if (ahead := fired + steps * step) < now:
            yield tag, timer_time(ahead)


def set_processing_timer(timer: Any, time: int | None, now: int, idle: int, firing: bool) -> None:
    """Set the timer to `time`, or clear it. `firing` says that this is its own callback."""
    if time is not None:
        # The timer holds the output watermark where it was set, so a far one goes in hops.
        timer.set(timer_time(min(time, now + max(idle, MINUTE))))
    elif not firing:  # Prism fires a timer that is cleared, which would never end.
        timer.clear()


def processing_timer_time(operator: KeyOperator, fired: int, now: int) -> int:
    """Return the wall time that a timer was set for.

    That is `fired`, except on Prism, which gives the timestamp of the last event instead.
    """
    timestamp, time = operator.state.timestamp, operator.timers().processing_time
    if timestamp is None or time is None or fired // 1000 != timestamp // 1000:
        return fired
    return min(time, now)
