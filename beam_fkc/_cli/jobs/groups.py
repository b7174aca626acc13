"""Where the groups of the input and the quotas do not match, for the closing report."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from beam_fkc._cli.spec import Job
from beam_fkc._options.checks import Quota
from beam_fkc._records.column_names import did_you_mean

#: Runners cap the size of a metric, so past this many, groups with no quota are only sampled.
MAX_RECORDED = 1000
_MAX_LISTED = 10

_Quotas = Mapping[str, Quota]


class SeenGroups:
    """The groups of each key that has quotas of its own, and under None those of all others.

    Only eligible records count.
    """

    def __init__(self, job: Job) -> None:
        self._shared, self._by_key = job.quotas, job.quotas_by_key
        self._seen: defaultdict[str | None, set[str]] = defaultdict(set)
        self._record = "record" if job.fields.eligible is None else "eligible record"
        self.complete = True  #: whether every group with a quota and a record was seen

    def add(self, key: str | None, names: Iterable[str]) -> None:
        owner = key if key in self._by_key else None
        if (quotas := self._quotas(owner)) is not None:
            seen = self._seen[owner]
            seen.update(name for name in names if name in quotas or len(seen) < MAX_RECORDED)

    def lines(self) -> Iterator[str]:
        others = "in keys with no quotas of their own, " if self._by_key else ""
        yield from (others + line for line in self._mismatches(None))
        keys = [key for key in sorted(self._by_key) if any(self._mismatches(key))]
        for key in keys[:_MAX_LISTED]:
            yield from (f"in the key {key!r}, {line}" for line in self._mismatches(key))
        if keys[_MAX_LISTED:]:
            yield f"groups and quotas also differ in the keys {list_sorted(keys[_MAX_LISTED:])}"
        if self.complete and (absent := set(self._by_key).difference(self._seen)):
            yield f"keys with quotas of their own but no {self._record}: {list_sorted(absent)}"

    def _quotas(self, owner: str | None) -> _Quotas | None:
        """None where the quotas are derived from the groups, so that every group has one."""
        return self._shared if owner is None else self._by_key[owner]

    def _mismatches(self, owner: str | None) -> Iterator[str]:
        groups, quotas = self._seen.get(owner, set()), self._quotas(owner) or {}
        if without_quota := groups.difference(quotas):
            yield f"groups with no quota, so no center: {list_sorted(without_quota)}"
        if groups and (absent := set(quotas) - groups) and self.complete:
            hint = (
                did_you_mean(min(absent), tuple(sorted(without_quota))) if len(absent) == 1 else ""
            )
            yield f"groups with a quota but no {self._record}: {list_sorted(absent)}{hint}"


def list_sorted(names: Collection[str]) -> str:
    shown = ", ".join(map(repr, sorted(names)[:_MAX_LISTED]))
    return f"{shown} and more" if len(names) > _MAX_LISTED else shown
