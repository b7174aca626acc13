"""What a live run tells its user as it goes, and in its closing lines."""

import contextlib
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from beam_fkc._cli.jobs import status
from beam_fkc._cli.jobs.causes import Causes
from beam_fkc._cli.jobs.groups import SeenGroups
from beam_fkc._cli.jobs.status import count_of, say
from beam_fkc._cli.live.outputs import FLAGS, STANDARD_ERROR, destinations
from beam_fkc._cli.spec import Job
from beam_fkc._hosts.live.keys import SUMMARIES
from beam_fkc._hosts.live.run import LiveRun
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.monitoring import UnknownGroups
from beam_fkc._operator.outputs import LATE, REJECTED, spelled_delay
from beam_fkc._operator.settings import Settings
from beam_fkc._options.spans import MINUTE
from beam_fkc._records.mapping import Mapped

_SHOWN = 5
#: Seconds between lines of progress: on a terminal; and in a log, before the first, while there is
#: news, and while there is none.
_TERMINAL_SECONDS, _FIRST_SECONDS, _BUSY_SECONDS, _QUIET_SECONDS = 0.5, 10.0, 60.0, 900.0


class RunLog:
    """Of each kind of trouble it shows the first few, and then one at each tenfold."""

    def __init__(self, job: Job, settings: Settings) -> None:
        self.groups, self.causes = SeenGroups(job), Causes()
        self._job, self._settings, self._places = job, settings, destinations(job)
        self._unknown_groups = UnknownGroups(settings)
        self._told: Counter[str] = Counter()

    def on_batch(self, batch: Mapped) -> None:
        for warning in self._unknown_groups.warnings(batch):
            say(warning)
        for key, points in batch.blocks:
            self.groups.add(key, (name for name in points.names if isinstance(name, str)))

    def on_output(self, name: str, entry: Mapping[str, Any]) -> None:
        if name == REJECTED:
            self.causes.add(entry["reason"])
        if name == SUMMARIES or (place := self._places[name]) == STANDARD_ERROR:
            return
        if place is None:
            self._tell("dropped {}", "", entry["reason"])
        else:
            self._tell("set {} aside", f" in {status.display_name(place)}", entry["reason"], 1)

    def on_unwritable(self, name: str, cause: str) -> None:
        self._tell(f"warning: {FLAGS[name]} would not take {{}}", "", cause)

    def on_diverted(self, name: str, place: str, cause: str) -> None:
        """Hear of a dead letter that went to `place`, since its topic would not take it."""
        self._tell(f"warning: {FLAGS[name]} would not take {{}}", f", now in {place}", cause)
        self._places[name] = f"{self._job.outputs[FLAGS[name]]}, or if too large in {place}"

    def closing_lines(self, run: LiveRun, seconds: float) -> Iterator[str]:
        """Yield the account of the whole stream, and then what this run wrote."""
        totals, counts, job = run.totals, run.counts, self._job
        yield from self.groups.lines()
        places = {
            name: place
            for name, place in self._places.items()
            if place and (totals[name] or FLAGS[name] in job.outputs)
        }
        yield status.account(totals, places)
        if partly := totals["partly_late"]:
            yield f"{count_of(partly, 'point', 'points')} came too late for some of their windows"
        if needed := run.keys.needed_delay:
            yield f"--max-delay {spelled_delay(needed)} would have caught this run's late records"
        yield from status.written(counts, job, seconds)

    def _tell(self, what: str, where: str, reason: str, shown: int = _SHOWN) -> None:
        count = self._told[what + where] = self._told[what + where] + 1
        if count <= shown:
            say(f"{what.format('a record')}{where}: {reason}")
        elif str(count).rstrip("0") == "1":
            say(f"{what.format(f'{count:,} records')}{where} so far")


@contextlib.contextmanager
def showing_progress(run: LiveRun, settings: Settings) -> Iterator[None]:
    """Keep one line up to date on a terminal, and write one now and then to a log."""
    done = threading.Event()
    show = _on_terminal if sys.stderr.isatty() else _in_log
    thread = threading.Thread(target=show, args=(run, settings, done))
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _on_terminal(run: LiveRun, settings: Settings, done: threading.Event) -> None:
    while not done.wait(_TERMINAL_SECONDS):
        status.show(_progress(run, settings))
    status.show("")


def _in_log(run: LiveRun, settings: Settings, done: threading.Event) -> None:
    pause, shown, due = _FIRST_SECONDS, None, 0.0
    while not done.wait(pause):
        news = run.counts, run.is_quiet, run.source.backlog.cause is None
        if news != shown or time.monotonic() >= due:
            say(_progress(run, settings))
            shown, due = news, time.monotonic() + _QUIET_SECONDS
        pause = _BUSY_SECONDS


def _progress(run: LiveRun, settings: Settings) -> str:
    """Return what has been done, how far behind the run is, and what it waits for."""
    totals, backlog, now = run.totals, run.source.backlog, wall_clock()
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
    if lags and max(lags) > settings.max_delay + MINUTE:
        parts.append(f"the clock is {spelled_delay(max(lags))} behind")
    return "; ".join(parts)
