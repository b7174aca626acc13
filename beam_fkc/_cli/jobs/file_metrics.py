"""The closing report of a job on files, from the metrics that its steps leave."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.metrics.metric import MetricResults

from beam_fkc._cli.jobs.groups import MAX_RECORDED, SeenGroups
from beam_fkc._cli.jobs.status import display_name, totals
from beam_fkc._cli.spec import Job
from beam_fkc._operator.monitoring import NAMESPACE
from beam_fkc._options.checks import Quota
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import CaseTwins
from beam_fkc._records.mapping import table_groups, table_names
from beam_fkc.io.steps import SLOW_ROWS

#: Groups' names; for keys with quotas of their own, JSON pairs of key and group; keys' names.
_SHARED, _BY_KEY, _KEYS = "groups", "groups_by_key", "keys"
#: Beam stops adding to a set of strings at about twice this.
_METRIC_BYTES = 500_000

_Quotas = Mapping[str, Quota]


def record_groups(
    table: pa.Table, fields: Fields, quotas: _Quotas | None, by_key: Mapping[str, _Quotas]
) -> None:
    """Puts the groups' names in the job's metrics, which saves a pass over the input."""
    groups = table_groups(table, fields)
    if fields.key is not None:
        keys = table_names(table, fields.key, fields)
        _record(_KEYS, keys, {})
        if by_key:
            own = pc.is_in(keys, pa.array(list(by_key), pa.string()))
            _record_by_key(pa.table({"key": keys, "group": groups}).filter(own), by_key)
            groups = groups.filter(pc.and_not(keys.is_valid(), own))
    _record(_SHARED, groups, quotas or {})


def _record(name: str, names: pa.Array, quotas: _Quotas) -> None:
    metric = Metrics.string_set(NAMESPACE, name)
    for each in _sample(names.unique().drop_null(), quotas):
        metric.add(each)


def _record_by_key(rows: pa.Table, by_key: Mapping[str, _Quotas]) -> None:
    metric = Metrics.string_set(NAMESPACE, _BY_KEY)
    found = rows.drop_null().group_by("key", use_threads=False).aggregate([("group", "distinct")])
    for key, names in zip(found["key"].to_pylist(), found["group_distinct"], strict=True):
        for name in _sample(names.values, by_key[key]):
            metric.add(json.dumps([key, name]))


def _sample(names: pa.Array, quotas: _Quotas) -> list[str]:
    has_quota = pc.is_in(names, pa.array(list(quotas), pa.string()))
    others = names.filter(pc.invert(has_quota))[:MAX_RECORDED]
    return names.filter(has_quota).to_pylist() + others.to_pylist()


def closing(metrics: MetricResults, job: Job, seconds: float) -> Iterator[str]:
    found = metrics.query(MetricsFilter().with_namespace(NAMESPACE))
    counts: Counter[str] = Counter()
    for counter in found["counters"]:
        counts[counter.key.metric.name] += counter.result
    if not counts:  # The input was empty, or the runner reports no metrics.
        yield f"wrote {display_name(job.output)} in {seconds:.1f} s; the runner counted no records"
        return
    if slow := counts[SLOW_ROWS]:
        yield f"warning: {slow:,} Avro rows took the slow decoder (--verbose says why)"
    sets = found.get("string_sets", ())
    for noun in (_SHARED, _KEYS):
        names = (name for each in sets if each.key.metric.name == noun for name in each.result)
        yield from (f"warning: {line}" for line in CaseTwins(noun).warnings(names))
    groups = _seen_groups(job, [each for each in sets if each.key.metric.name != _KEYS])
    yield from totals(counts, groups, job, seconds)


def _seen_groups(job: Job, string_sets: Iterable[Any]) -> SeenGroups:
    groups, size = SeenGroups(job), 0
    for each in string_sets:
        size += sum(map(len, each.result))
        for text in sorted(each.result):
            key, name = json.loads(text) if each.key.metric.name == _BY_KEY else (None, text)
            groups.add(key, [name])
    groups.complete = size < _METRIC_BYTES
    return groups
