"""What `beam-fkc run` tells its user, on standard error."""

import contextlib
import os
import shlex
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from numba.core import event

from beam_fkc._cli.jobs.groups import SeenGroups, list_sorted
from beam_fkc._cli.secrets import scrub
from beam_fkc._cli.spec import STANDARD, Job
from beam_fkc._errors import SketchSizeWarning
from beam_fkc._operator.monitoring import UNWRITTEN

_LIMIT_WARNING = "the sketch has reached its limit"
_REGISTRY_WARNING = "no secret of the schema registry"
_RANGE_WARNING = "the points have distances outside distance_range"


class _Terminal:
    """Standard error's last line, which `show` writes over again and again."""

    lock = threading.RLock()
    shown = False


def say(line: str) -> None:
    with above_progress():
        print(scrub(line), file=sys.stderr, flush=True)


def show(line: str) -> None:
    """Put a line of progress in the place of the last one. Standard error must be a terminal."""
    with _Terminal.lock, contextlib.suppress(OSError):  # The terminal may have hung up.
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        print(f"\r{scrub(line)[: width - 1]:{width - 1}}\r", end="", file=sys.stderr, flush=True)
        _Terminal.shown = bool(line)


@contextlib.contextmanager
def above_progress() -> Iterator[None]:
    """Take the line of progress off the terminal, so that other lines can be written."""
    with _Terminal.lock:
        if _Terminal.shown:
            show("")
        yield


class _CompileListener(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            say("compiling the kernels, for a minute or so; later runs load them from a cache")

    def on_end(self, _: event.Event) -> None:
        pass


def notice_of_compiling() -> contextlib.AbstractContextManager[None]:
    """Says so once, if a kernel that the run needs is not in the cache."""
    return event.install_listener("numba:compile", _CompileListener())


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Each of the sketch's warnings once, as a line, however many keys raise it."""
    reported: set[tuple[type[Warning], bool]] = set()
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *location: Any, **more: Any) -> None:
        if str(message).startswith(_REGISTRY_WARNING):
            say(f"warning: {message}")
        elif category is not SketchSizeWarning and not str(message).startswith(_RANGE_WARNING):
            original(message, category, *location, **more)
        elif (kind := (category, str(message).startswith(_LIMIT_WARNING))) not in reported:
            reported.add(kind)
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=SketchSizeWarning)
        warnings.filterwarnings("always", _RANGE_WARNING)
        warnings.showwarning = show
        yield


def fitted(fit: str, factors: Mapping[str, float | None]) -> Iterator[str]:
    pairs = ",".join(f"{name}={factor or 1:g}" for name, factor in factors.items())
    yield f"--scale {fit}, fitted to the valid records, is --scale {shlex.quote(pairs)}"
    if constant := [name for name, factor in factors.items() if factor is None]:
        yield f"features that never vary keep the factor 1: {list_sorted(constant)}"


def shares(k: int, quotas: Mapping[str, Any]) -> str:
    pairs = shlex.join(f"{group}={quota}" for group, quota in sorted(quotas.items()))
    return f"--k {k}, shared by the groups' sizes, is --quota {pairs}"


def totals(counts: Counter[str], groups: SeenGroups, job: Job, seconds: float) -> Iterator[str]:
    yield from groups.lines()
    given = {"rejected": job.rejects, "late": job.late}
    yield account(counts, {name: place for name, place in given.items() if place is not None})
    yield from written(counts, job, seconds)


def account(counts: Counter[str], places: Mapping[str, str]) -> str:
    """Say what became of each record. `places` are where "rejected" and "late" ones went."""
    outcomes = [count_of(counts["points"], "point", "points")]
    for name in ("rejected", "late"):
        if name in places:
            outcomes.append(f"{counts[name]:,} {name} (in {display_name(places[name])})")
        elif counts[name]:
            outcomes.append(f"{counts[name]:,} {name} (dropped)")
    if counts["duplicates"]:
        outcomes.append(count_of(counts["duplicates"], "duplicate", "duplicates"))
    if counts["waiting"]:
        outcomes.append(f"{counts['waiting']:,} waiting")
    return f"read {count_of(counts['read'], 'record', 'records')}: {', '.join(outcomes)}"


def written(counts: Counter[str], job: Job, seconds: float) -> Iterator[str]:
    if counts["thinned"]:
        yield (
            f"{count_of(counts['thinned'], 'summary is', 'summaries are')} thinned: the sketch "
            "dropped points to stay under its cap, so both bounds hold, but the radius has no "
            "guaranteed ratio to the optimum"
        )
    if counts[UNWRITTEN]:
        yield f"{count_of(counts[UNWRITTEN], 'entry was', 'entries were')} too large for a topic"
    if job.labels is not None:
        line = f"wrote {count_of(counts['labels'], 'label', 'labels')} to {job.labels}"
        without = counts["labels_without_center"]
        yield line + f", {without:,} of them with no center" * bool(without)
    summaries = count_of(counts["summaries"], "summary", "summaries")
    if job.writes_rows:
        summaries = f"the centers of {summaries}"
    yield f"wrote {summaries} to {display_name(job.output)} in {seconds:.1f} s"


def display_name(destination: str) -> str:
    return "standard output" if destination == STANDARD else destination


def count_of(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
