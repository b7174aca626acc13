"""The names of a table's columns, by which later tables are read in the same order."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol


class ColumnReader(Protocol):
    """What a summary keeps of the table that it came from."""

    def read(self, X: Any) -> Any:
        """The features of a table, in the summary's order. An array stays as it is."""


class ColumnNames(NamedTuple):
    """Pickled summaries name this class."""

    names: tuple[str, ...]

    @staticmethod
    def of(X: Any) -> "ColumnNames | None":
        """None unless `X` is a table whose columns each have a text of their own as a name."""
        names = column_labels(X)
        if names and all(isinstance(name, str) for name in names) and len({*names}) == len(names):
            return ColumnNames(tuple(map(str, names)))
        return None

    def read(self, X: Any) -> Any:
        """A table that has none of the names is read by position, like an array.

        So is one whose columns may just have been renamed, with a warning.
        """
        labels = column_labels(X)
        if not labels or tuple(labels) == self.names or set(labels).isdisjoint(self.names):
            return X
        if len(labels) == len(self.names) and (renamed := self._renamed(labels)):
            warnings.warn(f"{renamed}, so the table is read by position", stacklevel=3)
            return X
        for name in self.names:
            if (count := labels.count(name)) != 1:
                fault = f"{count} columns named" if count else "no column"
                raise ValueError(
                    f"the table has {fault} {name!r}; the features are {list(self.names)!r:.300}"
                )
        return X.select(self.names) if is_arrow_table(X) else X[list(self.names)]

    def _renamed(self, labels: list[Any]) -> str | None:
        """None if a name that both have is in another place."""
        changed = [pair for pair in zip(self.names, labels, strict=True) if pair[0] != pair[1]]
        if any(label in self.names for _, label in changed):
            return None
        return f"there is no column {changed[0][0]!r}, and {changed[0][1]!r} is in its place"


def column_labels(X: Any) -> list[Any] | None:
    """Those of a pandas, polars or Arrow table. None for anything else."""
    if not is_table(X):
        return None
    return list(X.column_names if is_arrow_table(X) else X.columns)


def common_names(several: Iterable[ColumnNames | None]) -> ColumnNames | None:
    """Of sketches that are merged. Raises ValueError if they hold a column in two places."""
    known = sorted({each for each in several if each is not None})
    places: dict[str, int] = {}
    for each in known:
        for place, name in enumerate(each.names):
            if places.setdefault(name, place) != place:
                raise ValueError(
                    f"the sketches were given their columns in different orders: {name!r} is "
                    f"feature {places[name]} of one, and {place} of another"
                )
    return known[0] if len(known) == 1 else None


def is_table(X: Any) -> bool:
    return hasattr(type(X), "columns")


def is_arrow_table(X: Any) -> bool:
    return hasattr(type(X), "column_names")
