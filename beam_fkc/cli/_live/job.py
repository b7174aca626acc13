"""`beam-fkc run` on standard input, or on Kafka with no runner: a job in this process."""

import contextlib
import signal
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beam_fkc._engine.outputs import REJECTED
from beam_fkc._engine.settings import Settings
from beam_fkc._errors import UsageError
from beam_fkc._local.commits import Committer
from beam_fkc._local.keys import LiveKeys
from beam_fkc._local.pipe import PipeSource
from beam_fkc._local.ports import Source
from beam_fkc._local.run import LiveRun
from beam_fkc._local.signals import caught_signals
from beam_fkc._local.state.folder import StateFolder
from beam_fkc._local.state.manifest import DRAINED, PIPE, TOPIC
from beam_fkc.cli._jobs import status
from beam_fkc.cli._live.log import RunLog
from beam_fkc.cli._live.outputs import open_sinks
from beam_fkc.cli._spec import PUBSUB, STANDARD, Job


def run_live(job: Job, settings: Settings, beam_flags: Sequence[str], start: float) -> None:
    _check(job, settings, beam_flags)
    keys, log = LiveKeys(settings, job.live.state is not None), RunLog(job, settings)
    with contextlib.ExitStack() as stack:
        signals = stack.enter_context(caught_signals())
        committer = _open_state(stack, job, settings, keys)
        resumed = committer.resumed if committer else None
        collector = _serve_metrics(stack, job)
        if resumed is not None and resumed.status == DRAINED:
            _end_again(stack, job, settings, committer)
            return
        source = _open_source(stack, job, settings, resumed and resumed.position)
        sinks = stack.enter_context(open_sinks(job, settings, committer, lambda: bool(signals)))
        run = LiveRun(keys, source, sinks, log, committer)
        if collector is not None:
            collector.run = run
        earlier = committer.earlier if committer else Counter[str]()
        if resumed is not None:
            status.say(f"going on from {job.live.state}, after {_records(earlier['read'])}")
        piped = job.inputs[0] == STANDARD
        status.say(f"reading {'JSON lines from standard input' if piped else job.inputs[0]}")
        ending = run.run(lambda: bool(signals), job.live.drain)
    for line in status.totals(run.counts, log.groups, job, time.monotonic() - start):
        status.say(line)
    totals = earlier + run.counts
    if ending != DRAINED:
        status.say(
            f"saved to {job.live.state}, after {_records(totals['read'])} in all: "
            "the next run goes on from here, and --drain ends the stream"
        )
    if signal.SIGINT in signals:
        raise KeyboardInterrupt
    if log.causes.total and totals[REJECTED] == totals["read"]:
        raise log.causes.nothing_usable()


def _check(job: Job, settings: Settings, beam_flags: Sequence[str]) -> None:
    source = "standard input" if job.inputs[0] == STANDARD else "without --runner, Kafka"
    why = f"{source} is summarised in this process"
    if beam_flags:
        raise UsageError(f"{why}, so {beam_flags[0].partition('=')[0]} does not apply")
    if settings.shards > 1:
        raise UsageError(f"{why}, so --shards does not apply")
    for flag, place in job.outputs.items():
        if place.startswith(PUBSUB):
            raise UsageError(f"{why}, so {flag} must be a file, - or a Kafka topic")


def _open_state(
    stack: contextlib.ExitStack, job: Job, settings: Settings, keys: LiveKeys
) -> Committer | None:
    if job.live.state is None:
        return None
    folder = stack.enter_context(contextlib.closing(StateFolder(Path(job.live.state))))
    source = PIPE if job.inputs[0] == STANDARD else TOPIC
    return Committer(folder, settings, source, keys)


def _open_source(
    stack: contextlib.ExitStack, job: Job, settings: Settings, position: Any
) -> Source:
    if job.inputs[0] == STANDARD:
        pipe = PipeSource(sys.stdin.fileno(), settings, position)
        return stack.enter_context(contextlib.closing(pipe))
    from beam_fkc.cli._live.kafka import open_source

    return stack.enter_context(open_source(job, settings, position, job.live.drain))


def _serve_metrics(stack: contextlib.ExitStack, job: Job) -> Any:
    host, port = job.live.metrics_host, job.live.metrics_port
    if port is None:
        return None
    try:
        from beam_fkc._local.prometheus import serving
    except ModuleNotFoundError:
        raise UsageError("--metrics-port needs: pip install 'beam-fkc[prometheus]'") from None
    port, collector = stack.enter_context(serving(host, port))
    status.say(f"serving metrics at http://{host}:{port}/metrics")
    return collector


def _end_again(
    stack: contextlib.ExitStack, job: Job, settings: Settings, committer: Committer | None
) -> None:
    """A drain may be repeated, since whoever killed the last cannot know whether it was done."""
    refusal = UsageError(
        f"the stream of {job.live.state} was ended by --drain, so it takes no more records: "
        "give --state a new folder"
    )
    if not job.live.drain:
        raise refusal
    if job.inputs[0] == STANDARD:
        with open(sys.stdin.fileno(), "rb", closefd=False) as stdin:
            if any(line.strip() for line in stdin):
                raise refusal
    stack.enter_context(open_sinks(job, settings, committer, lambda: False))
    status.say(f"the stream of {job.live.state} has already been drained")


def _records(count: int) -> str:
    return status.count_of(count, "record", "records")
