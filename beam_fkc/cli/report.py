"""What `beam-fkc run` tells its user, on standard error."""

import shlex
import sys
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import pyarrow as pa
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.metrics.metric import MetricResults

from beam_fkc.cli.secrets import scrub
from beam_fkc.cli.spec import STANDARD, Job
from beam_fkc.records.columns import convert
from beam_fkc.records.mapping import table_column
from beam_fkc.records.values import read_names
from beam_fkc.transforms.counters import NAMESPACE

_GROUPS = Metrics.string_set(NAMESPACE, "groups")
#: Runners cap the size of a metric, so a column with more names than this is only sampled.
MOST_GROUPS = 1000
_LISTED_GROUPS = 10


def say(line: str) -> None:
    print(scrub(line), file=sys.stderr, flush=True)


def note_groups(table: pa.Table, column: str) -> None:
    """Learns the groups' names while the job runs, which saves a pass over the input."""
    names = convert(table_column(table, column), read_names).unique().drop_null()
    for name in names[:MOST_GROUPS].to_pylist():
        _GROUPS.add(name)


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
    yield from totals(counts, groups, quotas, job, seconds)


def totals(
    counts: Counter[str], groups: set[str], quotas: Collection[str], job: Job, seconds: float
) -> Iterator[str]:
    if unserved := groups.difference(quotas):
        yield f"groups with no quota, so no center: {_listed(unserved)}"
    if 0 < len(groups) < MOST_GROUPS and (absent := set(quotas) - groups):
        yield f"groups with a quota but no record: {_listed(absent)}"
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
