"""`beam-fkc run` in this process: on standard input, a followed file, or Kafka with no runner."""

import contextlib
import signal
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from beam_fkc._cli.jobs import status
from beam_fkc._cli.live.log import RunLog, showing_progress
from beam_fkc._cli.live.outputs import open_sinks
from beam_fkc._cli.spec import PUBSUB, STANDARD, Job
from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.live.follow import FollowedFile
from beam_fkc._hosts.live.keys import LiveKeys
from beam_fkc._hosts.live.lines import Feed, LineSource, PipeFeed
from beam_fkc._hosts.live.ports import Source
from beam_fkc._hosts.live.run import LiveRun, caught_signals
from beam_fkc._hosts.live.state import (
    DRAINED,
    FILE,
    PIPE,
    TOPIC,
    Committer,
    StateFolder,
    StoppedEarly,
)
from beam_fkc._operator.outputs import LATE, REJECTED
from beam_fkc._operator.settings import Settings


def run_live(job: Job, settings: Settings, beam_flags: Sequence[str], start: float) -> None:
    _check(job, settings, beam_flags)
    keys = LiveKeys(settings, job.live.state is not None)
    with contextlib.ExitStack() as stack:
        signals = stack.enter_context(caught_signals())

        def stopped() -> bool:
            return bool(signals)

        try:
            committer = _open_state(stack, job, settings, keys, stopped)
        except StoppedEarly:
            status.say(f"stopped before reading anything: {job.live.state} is as it was")
            if signal.SIGINT in signals:
                raise KeyboardInterrupt from None
            return
        log, resumed = RunLog(job, settings), committer.resumed if committer else None
        collector = _serve_metrics(stack, job)
        outputs = open_sinks(job, settings, committer, stopped, log.on_diverted)
        if resumed is not None and resumed.status == DRAINED:
            _check_drained(job)
            stack.enter_context(outputs)  # which writes the files that its last commit holds
            status.say(f"the stream of {job.live.state} has already been drained")
            return
        source = _open_source(stack, job, settings, resumed and resumed.position, stopped)
        run = LiveRun(keys, source, stack.enter_context(outputs), log, committer, stopped)
        if collector is not None:
            collector.run = run
        if resumed is not None:
            status.say(f"going on from {job.live.state}, after {_records(run.totals['read'])}")
        name = "standard input" if job.inputs[0] == STANDARD else job.inputs[0]
        status.say(f"reading {'JSON lines from ' * (_kind(job) != TOPIC)}{name}")
        with showing_progress(run, settings):
            ending = run.run(job.live.drain)
    for line in log.closing_lines(run, time.monotonic() - start):
        status.say(line)
    totals = run.totals
    if ending != DRAINED:
        status.say(
            f"saved to {job.live.state}, after {_records(totals['read'])} in all: "
            "the next run goes on from here, and --drain ends the stream"
        )
    if signal.SIGINT in signals:
        raise KeyboardInterrupt
    if log.causes.total and totals[REJECTED] == totals["read"]:
        raise log.causes.nothing_usable()
    if run.counts[LATE] and totals[LATE] + totals[REJECTED] == totals["read"]:
        raise DataError("no record was counted: each was late or rejected")


def _kind(job: Job) -> str:
    return FILE if job.live.follow else PIPE if job.inputs[0] == STANDARD else TOPIC


def _check(job: Job, settings: Settings, beam_flags: Sequence[str]) -> None:
    why = (
        f"{'without --runner, ' * (_kind(job) == TOPIC)}{_kind(job)} is summarised in this process"
    )
    if beam_flags:
        raise UsageError(f"{why}, so {beam_flags[0].partition('=')[0]} does not apply")
    if settings.shards > 1:
        raise UsageError(f"{why}, so --shards does not apply")
    for flag, place in job.outputs.items():
        if place.startswith(PUBSUB):
            raise UsageError(f"{why}, so {flag} must be a file, - or a Kafka topic")


def _open_state(
    stack: contextlib.ExitStack,
    job: Job,
    settings: Settings,
    keys: LiveKeys,
    stopped: Callable[[], bool],
) -> Committer | None:
    if job.live.state is None:
        return None
    folder = stack.enter_context(contextlib.closing(StateFolder(Path(job.live.state))))
    return Committer(folder, settings, _kind(job), keys, stopped)


def _open_source(
    stack: contextlib.ExitStack,
    job: Job,
    settings: Settings,
    position: Any,
    stopped: Callable[[], bool],
) -> Source:
    def open_feed(saved: Any) -> Feed:
        if not job.live.follow:
            return stack.enter_context(contextlib.closing(PipeFeed(sys.stdin.fileno())))
        file = FollowedFile(job.inputs[0], saved, job.live.drain, _warn)
        return stack.enter_context(contextlib.closing(file))

    if _kind(job) != TOPIC:
        return LineSource(open_feed, settings, position, stopped)
    from beam_fkc._cli.live.kafka import open_source

    return stack.enter_context(open_source(job, settings, position, job.live.drain))


def _serve_metrics(stack: contextlib.ExitStack, job: Job) -> Any:
    host, port = job.live.metrics_host, job.live.metrics_port
    if port is None:
        return None
    try:
        from beam_fkc._hosts.live.prometheus import serving
    except ModuleNotFoundError:
        raise UsageError("--metrics-port needs: pip install 'beam-fkc[prometheus]'") from None
    port, collector = stack.enter_context(serving(host, port))
    status.say(f"serving metrics at http://{host}:{port}/metrics")
    return collector


def _check_drained(job: Job) -> None:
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


def _warn(line: str) -> None:
    status.say(f"warning: {line}")


def _records(count: int) -> str:
    return status.count_of(count, "record", "records")
