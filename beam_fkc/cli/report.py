"""What `beam-fkc run` tells its user, on standard error."""

import contextlib
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.metrics.metric import MetricResults

from beam_fkc.cli.secrets import scrub
from beam_fkc.cli.spec import STANDARD, Job
from beam_fkc.core.limits import SketchSizeWarning
from beam_fkc.records.fields import Fields
from beam_fkc.records.mapping import table_groups
from beam_fkc.records.naming import nearest
from beam_fkc.transforms.counters import NAMESPACE

_GROUPS = Metrics.string_set(NAMESPACE, "groups")
#: Runners cap the size of a metric, so past this many, groups with no quota are only sampled.
MOST_GROUPS = 1000
_LISTED_GROUPS = 10
#: Beam stops adding to a set of strings at about twice this.
_METRIC_BYTES = 500_000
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


def note_groups(table: pa.Table, fields: Fields, quotas: list[str]) -> None:
    """Learns the groups' names while the job runs, which saves a pass over the input."""
    names = table_groups(table, fields).unique().drop_null()
    served = pc.is_in(names, pa.array(quotas, pa.string()))
    others = names.filter(pc.invert(served))[:MOST_GROUPS]
    for name in names.filter(served).to_pylist() + others.to_pylist():
        _GROUPS.add(name)


def fitted(fit: str, factors: Mapping[str, float | None]) -> Iterator[str]:
    pairs = ",".join(f"{name}={factor or 1:g}" for name, factor in factors.items())
    yield f"--scale {fit}, fitted to the valid records, is --scale {shlex.quote(pairs)}"
    if constant := [name for name, factor in factors.items() if factor is None]:
        yield f"features that never vary keep the factor 1: {_listed(constant)}"


def shares(k: int, quotas: Mapping[str, int]) -> str:
    pairs = shlex.join(f"{group}={quota}" for group, quota in sorted(quotas.items()))
    return f"--k {k}, shared by the groups' sizes, is --quota {pairs}"


def closing(
    metrics: MetricResults, quotas: Collection[str], job: Job, seconds: float
) -> Iterator[str]:
    found = metrics.query(MetricsFilter().with_namespace(NAMESPACE))
    counts: Counter[str] = Counter()
    for counter in found["counters"]:
        counts[counter.key.metric.name] += counter.result
    if not counts:  # The input was empty, or the runner reports no metrics.
        yield f"wrote {_named(job.output)} in {seconds:.1f} s; the runner counted no records"
        return
    groups = {name for names in found.get("string_sets", ()) for name in names.result}
    yield from totals(counts, groups, quotas, job, seconds, sum(map(len, groups)) < _METRIC_BYTES)


def totals(
    counts: Counter[str],
    groups: set[str],
    quotas: Collection[str],
    job: Job,
    seconds: float,
    sure: bool = True,
) -> Iterator[str]:
    """`sure`: every group that has a quota and a record is in `groups`, however many they are."""
    if unserved := groups.difference(quotas):
        yield f"groups with no quota, so no center: {_listed(unserved)}"
    if groups and (absent := set(quotas) - groups) and sure:
        hint = nearest(min(absent), tuple(sorted(unserved))) if len(absent) == 1 else ""
        yield f"groups with a quota but no record: {_listed(absent)}{hint}"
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


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, sorted(names)[:_LISTED_GROUPS]))
    return f"{shown} and more" if len(names) > _LISTED_GROUPS else shown
