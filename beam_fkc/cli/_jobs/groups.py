"""Where the groups of the input and the quotas do not match, for the closing report."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.metrics import Metrics

from beam_fkc.cli._spec import Job
from beam_fkc.records._mapping import table_groups
from beam_fkc.records._naming import nearest
from beam_fkc.records.fields import Fields
from beam_fkc.transforms._counters import NAMESPACE

#: Two metrics: groups' names, and for keys with quotas of their own, JSON pairs of key and group.
_SHARED, _BY_KEY = "groups", "groups_by_key"
#: Runners cap the size of a metric, so past this many, groups with no quota are only sampled.
_MAX_RECORDED = 1000
#: Beam stops adding to a set of strings at about twice this.
_METRIC_BYTES = 500_000
_MAX_LISTED = 10

_Quotas = Mapping[str, int]


def record_groups(
    table: pa.Table, fields: Fields, quotas: _Quotas | None, by_key: Mapping[str, _Quotas]
) -> None:
    """Puts the groups' names in the job's metrics, which saves a pass over the input."""
    groups = table_groups(table, fields)
    if by_key and fields.key is not None:
        keys = table_groups(table, replace(fields, group=fields.key))
        own = pc.is_in(keys, pa.array(list(by_key), pa.string()))
        _record_by_key(pa.table({"key": keys, "group": groups}).filter(own), by_key)
        groups = groups.filter(pc.and_not(keys.is_valid(), own))
    if quotas:
        metric = Metrics.string_set(NAMESPACE, _SHARED)
        for name in _sample(groups.unique().drop_null(), quotas):
            metric.add(name)


def _record_by_key(rows: pa.Table, by_key: Mapping[str, _Quotas]) -> None:
    metric = Metrics.string_set(NAMESPACE, _BY_KEY)
    found = rows.drop_null().group_by("key", use_threads=False).aggregate([("group", "distinct")])
    for key, names in zip(found["key"].to_pylist(), found["group_distinct"], strict=True):
        for name in _sample(names.values, by_key[key]):
            metric.add(json.dumps([key, name]))


def _sample(names: pa.Array, quotas: _Quotas) -> list[str]:
    has_quota = pc.is_in(names, pa.array(list(quotas), pa.string()))
    others = names.filter(pc.invert(has_quota))[:_MAX_RECORDED]
    return names.filter(has_quota).to_pylist() + others.to_pylist()


class SeenGroups:
    """The groups of each key that has quotas of its own, and under None those of all others."""

    def __init__(self, job: Job) -> None:
        self._shared, self._by_key = job.quotas, job.quotas_by_key
        self._seen: defaultdict[str | None, set[str]] = defaultdict(set)
        self._complete = True  # whether every group with a quota and a record was seen

    def add(self, key: str | None, names: Iterable[str]) -> None:
        owner = key if key in self._by_key else None
        if (quotas := self._quotas(owner)) is not None:
            seen = self._seen[owner]
            seen.update(name for name in names if name in quotas or len(seen) < _MAX_RECORDED)

    def add_from_metrics(self, string_sets: Iterable[Any]) -> None:
        """Takes what `record_groups` left in the job's metrics."""
        size = 0
        for each in string_sets:
            size += sum(map(len, each.result))
            for text in sorted(each.result):
                key, name = json.loads(text) if each.key.metric.name == _BY_KEY else (None, text)
                self.add(key, [name])
        self._complete = size < _METRIC_BYTES

    def lines(self) -> Iterator[str]:
        others = "in keys with no quotas of their own, " if self._by_key else ""
        yield from (others + line for line in self._mismatches(None))
        keys = [key for key in sorted(self._by_key) if any(self._mismatches(key))]
        for key in keys[:_MAX_LISTED]:
            yield from (f"in the key {key!r}, {line}" for line in self._mismatches(key))
        if keys[_MAX_LISTED:]:
            yield f"groups and quotas also differ in the keys {list_sorted(keys[_MAX_LISTED:])}"
        if self._complete and (absent := set(self._by_key).difference(self._seen)):
            yield f"keys with quotas of their own but no record: {list_sorted(absent)}"

    def _quotas(self, owner: str | None) -> _Quotas | None:
        """None where the quotas are derived from the groups, so that every group has one."""
        return self._shared if owner is None else self._by_key[owner]

    def _mismatches(self, owner: str | None) -> Iterator[str]:
        groups, quotas = self._seen.get(owner, set()), self._quotas(owner) or {}
        if without_quota := groups.difference(quotas):
            yield f"groups with no quota, so no center: {list_sorted(without_quota)}"
        if groups and (absent := set(quotas) - groups) and self._complete:
            hint = nearest(min(absent), tuple(sorted(without_quota))) if len(absent) == 1 else ""
            yield f"groups with a quota but no record: {list_sorted(absent)}{hint}"


def list_sorted(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, sorted(names)[:_MAX_LISTED]))
    return f"{shown} and more" if len(names) > _MAX_LISTED else shown
