"""Run a job on standard input, a growing file or a Kafka topic, in this process.

`run` opens the job's state, its sinks and its source, in that order, and hands them to a `LiveRun`.
`_RunLog` tells the user what that run does.
"""

import contextlib
import signal
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.write.csv_text import GUARDED, CsvText
from beam_fkc._hosts.closing import Causes, SeenNames, say_closing_report
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.live.follow import FollowedFile
from beam_fkc._hosts.live.keys import SUMMARIES, LiveKeys
from beam_fkc._hosts.live.lines import Feed, LineSource, PipeFeed
from beam_fkc._hosts.live.ports import Source
from beam_fkc._hosts.live.run import LiveRun, caught_signals
from beam_fkc._hosts.live.seam import MarkIndex, Marks, SeamedSource
from beam_fkc._hosts.live.sinks import FLAGS, STANDARD_ERROR, destinations, open_sinks
from beam_fkc._hosts.live.state import (
    DRAINED,
    FILE,
    FILES,
    PIPE,
    TOPIC,
    Checkpoint,
    Committer,
    StateFolder,
    StoppedEarly,
)
from beam_fkc._hosts.places import PUBSUB, STANDARD, display_name
from beam_fkc._hosts.status import Progress, count_of, say, showing_progress, warn
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.monitoring import UnknownGroups
from beam_fkc._operator.outputs import LATE, REJECTED, spelled_delay
from beam_fkc._options.spans import MINUTE
from beam_fkc._records.mapping import Mapped

#: Of each kind of trouble, so many records are shown one by one.
_SHOWN = 5
#: Seconds between lines of progress in a log, while there is news.
_LOG_SECONDS = 60.0


def run(job: Job) -> None:
    """Summarise the stream until it ends, or until a signal asks for a stop."""
    _check(job)
    with caught_signals() as signals:
        try:
            done = _summarise(job, lambda: bool(signals))
        except StoppedEarly:
            say(f"stopped before reading anything: {job.state} is as it was")
            done = None
    if signal.SIGINT in signals:
        raise KeyboardInterrupt
    if done is not None:
        done.check_any_was_counted()


def _summarise(job: Job, stopped: Callable[[], bool]) -> "_RunLog | None":
    """Do the run and return its log, or None if an earlier run has drained the stream."""
    keys = LiveKeys(job.settings, durable=job.state is not None, measured=job.metrics is not None)
    log = _RunLog(job)
    with contextlib.ExitStack() as stack:
        committer = None
        if job.state is not None:
            folder = stack.enter_context(contextlib.closing(StateFolder(Path(job.state))))
            committer = Committer(folder, job.settings, _kind(job), keys, stopped)
            job = replace(job, keys_as_written=True) if committer.keys_as_written else job
        resumed = committer.resumed if committer else None
        collector = None if job.metrics is None else _serve_metrics(stack, *job.metrics)
        sinks = open_sinks(job, committer, stopped, log.on_diverted, log.csv)
        if resumed is not None and resumed.status == DRAINED:
            _check_drained(job)
            stack.enter_context(sinks)  # This writes the files that the last commit holds.
            say(f"the stream of {job.state} has already been drained")
            return None
        if resumed is None or resumed.backfill is None:
            source = _open_source(stack, job, resumed and resumed.position, stopped)
        else:
            source = _open_after_backfill(stack, job, resumed, stopped)
        log.run = live = LiveRun(keys, source, stack.enter_context(sinks), log, committer, stopped)
        if collector is not None:
            collector.run = live
        if resumed is not None:
            say(f"going on from {job.state}, after {_records(live.totals['read'])}")
        name = "standard input" if job.source == STANDARD else job.source
        say(f"reading {name}" if _kind(job) == TOPIC else f"reading JSON lines from {name}")
        with showing_progress(log.progress, _LOG_SECONDS):
            ending = live.run(job.drain)
    if isinstance(source, SeamedSource) and source.skipped:
        say(f"skipped {_records(source.skipped)} that the backfill had")
    log.say_closing_report()
    if ending != DRAINED:
        say(
            f"saved to {job.state}, after {_records(live.totals['read'])} in all: "
            "the next run goes on from here, and --drain ends the stream"
        )
    return log


def _kind(job: Job) -> str:
    """Return the kind of the job's input, as a state folder records it."""
    return FILE if job.follow else PIPE if job.source == STANDARD else TOPIC


def _check(job: Job) -> None:
    """Refuse what only a runner can do."""
    why = f"{_kind(job)} is summarised in this process"
    if _kind(job) == TOPIC:
        why = f"without --runner, {why}"
    if job.beam_flags:
        raise UsageError(f"{why}, so {job.beam_flags[0].partition('=')[0]} does not apply")
    if job.settings.shards > 1:
        raise UsageError(f"{why}, so --shards does not apply")
    if job.brokers.expansion_service:
        raise UsageError("--expansion-service applies only with --runner")
    for flag, place in job.outputs.items():
        if place.startswith(PUBSUB):
            raise UsageError(f"{why}, so {flag} must be a file, - or a Kafka topic")


def _check_drained(job: Job) -> None:
    """Refuse more records for a stream that has ended.

    A drain may be repeated, since whoever killed the last one cannot know whether it was done.
    """
    refusal = UsageError(
        f"the stream of {job.state} was ended by --drain, so it takes no more records: "
        "give --state a new folder"
    )
    if not job.drain:
        raise refusal
    if job.source == STANDARD:
        with open(sys.stdin.fileno(), "rb", closefd=False) as stdin:
            if any(line.strip() for line in stdin):
                raise refusal


def _open_source(
    stack: contextlib.ExitStack, job: Job, position: Any, stopped: Callable[[], bool]
) -> Source:
    def open_feed(saved: Any) -> Feed:
        if not job.follow:
            return stack.enter_context(contextlib.closing(PipeFeed(sys.stdin.fileno(), job.taken)))
        file = FollowedFile(job.source, saved, job.drain, warn)
        return stack.enter_context(contextlib.closing(file))

    if _kind(job) != TOPIC:
        return LineSource(open_feed, job.settings, position, stopped)
    from beam_fkc._hosts.live.topics import open_source

    return stack.enter_context(open_source(job, position))


def _open_after_backfill(
    stack: contextlib.ExitStack, job: Job, resumed: Checkpoint, stopped: Callable[[], bool]
) -> Source:
    """Open the source of a stream that began with files. Its first run starts as any other."""
    marks = Marks(Path(job.state or ""), MarkIndex(**resumed.backfill["marks"]), warn)
    position, skipped = resumed.position, resumed.position.get("skipped", 0)
    if resumed.source == FILES:
        position = None if _kind(job) == TOPIC else {"rows": position["rows"], "line": 1}
    return SeamedSource(_open_source(stack, job, position, stopped), marks, job.settings, skipped)


def _serve_metrics(stack: contextlib.ExitStack, host: str, port: int) -> Any:
    try:
        from beam_fkc._hosts.live.prometheus import serving
    except ModuleNotFoundError:
        raise UsageError("--metrics-port needs: pip install 'beam-fkc[prometheus]'") from None
    port, collector = stack.enter_context(serving(host, port))
    say(f"serving metrics at http://{host}:{port}/metrics")
    return collector


def _records(count: int) -> str:
    return count_of(count, "record", "records")


class _RunLog:
    """Observes a live run, and tells of its trouble, its progress and its end."""

    run: LiveRun  #: set once the run has been made, which needs this observer

    def __init__(self, job: Job) -> None:
        self._job, self._places = job, destinations(job)
        self.csv = CsvText(job.raw_csv)
        self._seen, self._causes = SeenNames(job), Causes()
        self._unknown_groups = UnknownGroups(job.settings)
        self._told: Counter[str] = Counter()

    def on_batch(self, batch: Mapped) -> None:
        """Note the groups of records that have been read, and warn of doubtful ones."""
        for warning in self._unknown_groups.warnings(batch):
            say(warning)
        for key, points in batch.blocks:
            self._seen.add_groups(key, (name for name in points.names if isinstance(name, str)))
        names = {name for _, points in batch.blocks for name in points.names}
        self._seen.add_values(self._job.settings.values_in(names))

    def on_output(self, name: str, entry: Mapping[str, Any]) -> None:
        """Tell of a late or rejected record, unless it is printed here anyway."""
        if name == REJECTED:
            self._causes.add(entry["reason"])
        if name == SUMMARIES or (place := self._places[name]) == STANDARD_ERROR:
            return
        if place is None:
            self._tell("dropped {}", "", entry["reason"])
        else:
            self._tell("set {} aside", f" in {display_name(place)}", entry["reason"], shown=1)

    def on_unwritable(self, name: str, cause: str) -> None:
        """Tell of an entry that its topic would not take."""
        self._tell(f"warning: {FLAGS[name]} would not take {{}}", "", cause)

    def on_diverted(self, name: str, place: str, cause: str) -> None:
        """Tell of a dead letter that went to `place`, since its topic would not take it."""
        self._tell(f"warning: {FLAGS[name]} would not take {{}}", f", now in {place}", cause)
        self._places[name] = f"{self._job.outputs[FLAGS[name]]}, or if too large in {place}"

    def progress(self) -> Progress:
        """Return what has been done, how far behind the run is, and what it waits for."""
        run, now = self.run, wall_clock()
        totals, backlog = run.totals, run.source.backlog
        counts = [f"{totals['read']:,} read", count_of(totals["summaries"], "summary", "summaries")]
        counts += [f"{totals[name]:,} {name}" for name in (LATE, REJECTED) if totals[name]]
        parts = [f"so far: {', '.join(counts)}"]
        if backlog.messages:
            parts.append(f"{count_of(backlog.messages, 'message', 'messages')} behind")
        if backlog.bytes:
            parts.append(f"{count_of(backlog.bytes, 'byte', 'bytes')} behind")
        if backlog.cause:
            parts.append(backlog.cause)
        elif not totals["read"]:
            parts.append("no record has come yet")
        # The run goes on meanwhile, so the keys' own figures need not add up just now.
        dealt_with = sum(totals[name] for name in ("points", LATE, REJECTED, "duplicates"))
        if (waiting := totals["read"] - dealt_with) > 0:
            parts.append(f"{waiting:,} waiting for later records")
        timer = run.keys.processing_timers.earliest or 0
        if timer > now and run.is_quiet and not any(backlog):
            parts.append(f"silence moves a key on in {spelled_delay(timer - now)}")
        lags = [k.gauges.lag + now - k.seen for k in list(run.keys.held.values()) if k.gauges.lag]
        if lags and max(lags) > self._job.settings.max_delay + MINUTE:
            parts.append(f"the clock is {spelled_delay(max(lags))} behind")
        return Progress("; ".join(parts), news=(run.counts, run.is_quiet, backlog.cause is None))

    def say_closing_report(self) -> None:
        """Give the account of the whole stream, and then what this run wrote."""
        run, job, totals = self.run, self._job, self.run.totals
        used = {n: at for n, at in self._places.items() if totals[n] or FLAGS[n] in job.outputs}
        delay = run.keys.needed_delay
        counts = run.counts + Counter({GUARDED: self.csv.guarded})
        say_closing_report(job, self._seen, counts, totals=totals, places=used, needed_delay=delay)

    def check_any_was_counted(self) -> None:
        """Fail if this run set records aside, and the stream has had no other kind."""
        totals = self.run.totals
        if self._causes.total and totals[REJECTED] == totals["read"]:
            raise self._causes.nothing_usable()
        if self.run.counts[LATE] and totals[LATE] + totals[REJECTED] == totals["read"]:
            raise DataError("no record was counted: each was late or rejected")

    def _tell(self, what: str, where: str, reason: str, shown: int = _SHOWN) -> None:
        """Show the first few of a kind of trouble, and then its count at each tenfold."""
        count = self._told[what + where] = self._told[what + where] + 1
        if count <= shown:
            say(f"{what.format('a record')}{where}: {reason}")
        elif str(count).rstrip("0") == "1":
            say(f"{what.format(f'{count:,} records')}{where} so far")
