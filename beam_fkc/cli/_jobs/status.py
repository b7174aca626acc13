"""What `beam-fkc run` tells its user, on standard error."""

import contextlib
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from apache_beam.metrics import MetricsFilter
from apache_beam.metrics.metric import MetricResults

from beam_fkc._errors import SketchSizeWarning
from beam_fkc.cli._jobs.groups import SeenGroups, listed
from beam_fkc.cli._secrets import scrub
from beam_fkc.cli._spec import STANDARD, Job
from beam_fkc.transforms._counters import NAMESPACE

_RANGE_WARNING = "the points have distances outside distance_range"


def say(line: str) -> None:
    print(scrub(line), file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Each of the sketch's two warnings once, as a line, however many keys raise it."""
    said: set[type[Warning]] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is not SketchSizeWarning and not str(message).startswith(_RANGE_WARNING):
            usual(message, category, *place, **more)
        elif category not in said:
            said.add(category)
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
        yield f"features that never vary keep the factor 1: {listed(constant)}"


def shares(k: int, quotas: Mapping[str, int]) -> str:
    pairs = shlex.join(f"{group}={quota}" for group, quota in sorted(quotas.items()))
    return f"--k {k}, shared by the groups' sizes, is --quota {pairs}"


def closing(metrics: MetricResults, job: Job, seconds: float) -> Iterator[str]:
    found = metrics.query(MetricsFilter().with_namespace(NAMESPACE))
    counts: Counter[str] = Counter()
    for counter in found["counters"]:
        counts[counter.key.metric.name] += counter.result
    if not counts:  # The input was empty, or the runner reports no metrics.
        yield f"wrote {_named(job.output)} in {seconds:.1f} s; the runner counted no records"
        return
    groups = SeenGroups(job)
    groups.add_noted(found.get("string_sets", ()))
    yield from totals(counts, groups, job, seconds)


def totals(counts: Counter[str], groups: SeenGroups, job: Job, seconds: float) -> Iterator[str]:
    yield from groups.lines()
    fates = [_number(counts["points"], "point", "points")]
    for name, place in (("rejected", job.rejects), ("late", job.late)):
        if place is not None:
            fates.append(f"{counts[name]:,} {name} (in {_named(place)})")
        elif counts[name]:
            fates.append(f"{counts[name]:,} {name} (dropped)")
    if counts["duplicates"]:
        fates.append(_number(counts["duplicates"], "duplicate", "duplicates"))
    yield f"read {_number(counts['read'], 'record', 'records')}: {', '.join(fates)}"
    summaries = _number(counts["summaries"], "summary", "summaries")
    yield f"wrote {summaries} to {_named(job.output)} in {seconds:.1f} s"


def _named(place: str) -> str:
    return "standard output" if place == STANDARD else place


def _number(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
