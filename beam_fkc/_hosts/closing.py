"""Make the report that ends a run: what became of each record, and what was written.

Every host counts under the same names, and notes in a `SeenNames` which groups and keys it met.
`say_closing_report` turns both into lines. `Causes` explains a run in which no record was usable.
"""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import DataError
from beam_fkc._formats.write.csv_text import GUARDED, guard_notes
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.places import display_name
from beam_fkc._hosts.status import MOST_LISTED, count_of, list_sorted, say, warn
from beam_fkc._library.table_quotas import check_any_matches, check_spelling
from beam_fkc._operator.monitoring import UNWRITTEN
from beam_fkc._operator.outputs import LATE, REJECTED, spelled_delay
from beam_fkc._options.checks import Quota
from beam_fkc._options.spelling import loose_name
from beam_fkc._records.column_names import did_you_mean
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import CaseTwins
from beam_fkc._records.mapping import table_groups, table_keys, table_names

#: Past this many, groups with no quota are only sampled. Runners cap the size of a metric.
_MOST_GROUPS = 1000
#: Causes that first appear after so many others count only towards the total.
_MOST_CAUSES = 1000

#: The parts of a reject's reason that differ from one record to the next.
_PLACE = re.compile(r"^.*?row \d+ \(counting from 0\): ")
_VALUE = re.compile(r" is .*, which ", re.DOTALL)
_QUOTED_TEXT = re.compile(r": b?['\"].*", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,.]*(e[-+]?\d+)?\b")

_Quotas = Mapping[str, Quota]


def say_closing_report(
    job: Job,
    seen: "SeenNames",
    counts: Counter[str],
    *,
    totals: Counter[str] | None = None,
    places: Mapping[str, str | None] | None = None,
    needed_delay: int = 0,
) -> None:
    """Write the closing report to standard error.

    Args:
        counts: What this run has counted.
        totals: What all runs of the stream have counted, if there were earlier ones.
        places: Where "rejected" and "late" records went, if not where the flags say.
        needed_delay: The `max_delay`, in microseconds, with which no record had been late.
    """
    totals = counts if totals is None else totals
    if slow := counts["slow_rows"]:
        warn(f"{slow:,} Avro rows took the slow decoder (--verbose says why)")
    for line in seen.lines():
        say(line)
    say(_account(totals, {REJECTED: job.rejects, LATE: job.late} if places is None else places))
    if partly := totals["partly_late"]:
        say(f"{count_of(partly, 'point', 'points')} came too late for some of their windows")
    if needed_delay:
        say(f"--max-delay {spelled_delay(needed_delay)} would have caught this run's late records")
    for line in _written(job, counts):
        say(line)


def _account(counts: Counter[str], places: Mapping[str, str | None]) -> str:
    outcomes = [count_of(counts["points"], "point", "points")]
    for name in (REJECTED, LATE):
        if place := places.get(name):
            outcomes.append(f"{counts[name]:,} {name} (in {display_name(place)})")
        elif counts[name]:
            outcomes.append(f"{counts[name]:,} {name} (dropped)")
    if counts["duplicates"]:
        outcomes.append(count_of(counts["duplicates"], "duplicate", "duplicates"))
    if counts["waiting"]:
        outcomes.append(f"{counts['waiting']:,} waiting")
    return f"read {count_of(counts['read'], 'record', 'records')}: {', '.join(outcomes)}"


def _written(job: Job, counts: Counter[str]) -> Iterator[str]:
    if counts["thinned"]:
        yield (
            f"{count_of(counts['thinned'], 'summary is', 'summaries are')} thinned: the sketch "
            "dropped points to stay under its cap, or before k or a quota was raised, so both "
            "bounds hold, but the radius has no guaranteed ratio to the optimum"
        )
    if unbalanced := counts["unbalanced"]:
        yield (
            f"warning: {count_of(unbalanced, 'summary misses', 'summaries miss')} the balance, "
            "since no choice of the points held meets it: `shortfall`, in a .jsonl or .avro "
            "output, has the least change that would do"
        )
    if counts[UNWRITTEN]:
        yield f"{count_of(counts[UNWRITTEN], 'entry was', 'entries were')} too large for a topic"
    yield from guard_notes(counts[GUARDED])
    if job.labels is not None:
        line = (
            f"wrote {count_of(counts['labels'], 'label', 'labels')} to {display_name(job.labels)}"
        )
        kinds = {"novel": counts["novel"], "with no center": counts["labels_without_center"]}
        yield ", ".join([line, *(f"{n:,} of them {kind}" for kind, n in kinds.items() if n)])
    summaries = count_of(counts["summaries"], "summary", "summaries")
    if job.writes_rows:
        summaries = f"the centers of {summaries}"
    seconds = time.monotonic() - job.started
    yield f"wrote {summaries} to {display_name(job.output)} in {seconds:.1f} s"


# Groups and keys


class Names(NamedTuple):
    """Lists keys and groups that some records have. Only eligible records give groups."""

    keys: list[str]
    groups: list[str]  #: of the keys that have no quotas of their own
    own_groups: list[tuple[str, str]]  #: (key, group) for the other keys
    values: list[tuple[str, str]]  #: (attribute, value) where `balance` has quotas by value


def names_in(
    table: pa.Table,
    fields: Fields,
    quotas: _Quotas | None,
    by_key: Mapping[str, _Quotas],
    by_attribute: Mapping[str, _Quotas],
) -> Names:
    """Return a table's groups that have a quota, and a sample of its other groups and its keys."""
    groups, keys, own_groups = table_groups(table, fields), [], []
    values = [
        (attribute, value)
        for attribute, own in by_attribute.items()
        for value in _sample(table_names(table, attribute, fields).filter(groups.is_valid()), own)
    ]
    if fields.key is not None:
        column = table_keys(table, fields)
        keys = _sample(column, {})
        if by_key:
            is_own = pc.is_in(column, pa.array(list(by_key), pa.string()))
            rows = pa.table({"key": column, "group": groups}).filter(is_own).drop_null()
            found = rows.group_by("key", use_threads=False).aggregate([("group", "distinct")])
            for key, names in zip(found["key"].to_pylist(), found["group_distinct"], strict=True):
                own_groups += [(key, name) for name in _sample(names.values, by_key[key])]
            groups = groups.filter(pc.and_not(column.is_valid(), is_own))
    return Names(keys, _sample(groups, quotas or {}), own_groups, values)


def _sample(column: pa.Array, quotas: _Quotas) -> list[str]:
    names = column.unique().drop_null()
    has_quota = pc.is_in(names, pa.array(list(quotas), pa.string()))
    others = names.filter(pc.invert(has_quota))[:_MOST_GROUPS]
    return names.filter(has_quota).to_pylist() + others.to_pylist()


class SeenNames:
    """Collects the groups that a run meets, and tells where they and the quotas do not match."""

    def __init__(self, job: Job) -> None:
        self.complete = True  #: whether every group with a quota and a record has been noted
        self._shared, self._by_key = job.quotas, job.quotas_by_key
        self._record = "record" if job.fields.eligible is None else "eligible record"
        #: The groups of each key that has quotas of its own, and under None those of all others.
        self._groups: defaultdict[str | None, set[str]] = defaultdict(set)
        self._twin_groups, self._twin_keys = CaseTwins("groups"), CaseTwins("keys")
        self._warnings: list[str] = []
        self._loose_keys = set(map(loose_name, self._by_key))
        self._keys: set[str] = set()  # those that are spelled like one with quotas of its own
        self._by_attribute = job.settings.listed_values
        self._values: defaultdict[str, set[str]] = defaultdict(set)

    def add(self, names: Names) -> None:
        """Note the names of a table, and any that differ only in letter case."""
        self._warnings += self._twin_groups.warnings(names.groups)
        self._warnings += self._twin_keys.warnings(names.keys)
        self.add_groups(None, names.groups)
        if self._by_key:
            self._keys.update(key for key in names.keys if loose_name(key) in self._loose_keys)
        for key, group in names.own_groups:
            self.add_groups(key, [group])
        self.add_values(names.values)

    def add_values(self, values: Iterable[tuple[str, str]]) -> None:
        """Note values that eligible records have, each after its attribute."""
        for attribute, value in values:
            seen = self._values[attribute]
            if value in self._by_attribute[attribute] or len(seen) < _MOST_GROUPS:
                seen.add(value)

    def add_groups(self, key: str | None, groups: Iterable[str]) -> None:
        """Note groups that eligible records of this key have."""
        owner = key if key in self._by_key else None
        if (quotas := self._quotas(owner)) is not None:
            seen = self._groups[owner]
            seen.update(name for name in groups if name in quotas or len(seen) < _MOST_GROUPS)

    def check(self) -> None:
        """Refuse quotas that are misspelled, or match no group, once all the files are read."""
        check_spelling(self._by_key, self._keys | (self._groups.keys() - {None}), "key")
        for owner, groups in self._groups.items():
            check_spelling(self._quotas(owner) or {}, groups)
        for attribute, values in self._values.items():
            check_spelling(self._by_attribute[attribute], values, f"{attribute} value")
        if self._shared is not None:
            asked = set(self._shared).union(*self._by_key.values())
            check_any_matches(asked, set().union(*self._groups.values()))

    def lines(self) -> Iterator[str]:
        """Yield a line for each thing that looks like a mistake."""
        yield from (f"warning: {line}" for line in self._warnings)
        others = "in keys with no quotas of their own, " if self._by_key else ""
        yield from (others + line for line in self._mismatches(None))
        keys = [key for key in sorted(self._by_key) if any(self._mismatches(key))]
        for key in keys[:MOST_LISTED]:
            yield from (f"in the key {key!r}, {line}" for line in self._mismatches(key))
        if keys[MOST_LISTED:]:
            yield f"groups and quotas also differ in the keys {list_sorted(keys[MOST_LISTED:])}"
        if self.complete and (absent := set(self._by_key).difference(self._groups)):
            yield f"keys with quotas of their own but no {self._record}: {list_sorted(absent)}"
        for attribute, values in self._values.items() if self.complete else ():
            if absent := set(quotas := self._by_attribute[attribute]) - values:
                free = tuple(sorted(values.difference(quotas)))
                hint = "" if len(absent) > 1 else did_you_mean(min(absent), free)
                yield (
                    f"values of {attribute!r} with a quota but no {self._record}: "
                    f"{list_sorted(absent)}{hint}"
                )

    def _quotas(self, owner: str | None) -> _Quotas | None:
        """Return None where the quotas are derived from the groups, so that every group has one."""
        return self._shared if owner is None else self._by_key[owner]

    def _mismatches(self, owner: str | None) -> Iterator[str]:
        groups, quotas = self._groups.get(owner, set()), self._quotas(owner) or {}
        if without_quota := groups.difference(quotas):
            yield f"groups with no quota, so no center: {list_sorted(without_quota)}"
        if groups and (absent := set(quotas) - groups) and self.complete:
            hint = (
                "" if len(absent) > 1 else did_you_mean(min(absent), tuple(sorted(without_quota)))
            )
            yield f"groups with a quota but no {self._record}: {list_sorted(absent)}{hint}"


# Rejected records


def stop_at_bad_record(reject: Mapping[str, Any]) -> str:
    """Fail a run on files that has no place for this rejected record."""
    raise DataError(f"{reject['reason']} (--rejects PATH sets bad records aside)")


class Causes:
    """Counts how many records each cause rejected, in bounded memory.

    A cause is a reject's reason without its file, its row and its values.
    """

    def __init__(self) -> None:
        self.total = 0
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, reason: str, records: int = 1) -> None:
        """Count records that were rejected for this reason."""
        self.total += records
        cause = _VALUE.sub(" ", _PLACE.sub("", reason))
        cause = _NUMBER.sub("N", _QUOTED_TEXT.sub("", cause))
        if cause in self._counts or len(self._counts) < _MOST_CAUSES:
            self._counts[cause] += records
            self._examples.setdefault(cause, reason)

    def tally(self) -> list[tuple[str, int]]:
        """Return each cause's first reason and its count, which another's `add` can take."""
        return [(self._examples[cause], records) for cause, records in self._counts.items()]

    def nothing_usable(self) -> DataError:
        """Return the error for a run that rejected all its records, and had at least one."""
        [(cause, records)] = self._counts.most_common(1)
        return DataError(
            f"no record was usable. The commonest cause, in {records:,} of {self.total:,}, "
            f"is as in: {self._examples[cause]}"
        )
