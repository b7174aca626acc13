"""Shows a `Summary` to a person: in plain words, as a table of its centers, and in a notebook.

The summary's own methods call these functions, so it comes here untyped.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from html import escape
from typing import Any, NamedTuple

from beam_fkc._core.points import NO_GROUP
from beam_fkc._library.space import Space, moment, natural_order, plain_number, spelled
from beam_fkc._options.checks import Quota, high_of, low_of
from beam_fkc._options.spelling import name_parts

#: The most groups that a sentence names, and the most rows, columns and characters of a cell that
#: a notebook shows.
_MAX_NAMED, _MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 6, 20, 20, 50
#: The most values of attributes that a notebook shows.
_MAX_VALUES = 100


def several(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 center" and "2,000 centers"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


# Balance


class ValueRow(NamedTuple):
    """Holds, as text, how the centers stand to the quota on one value of an attribute."""

    attribute: str
    value: str
    centers: str
    quota: str
    missed: str  #: by how much, or "" if it is met


def values_of(group: Any, attributes: Sequence[str]) -> list[str]:
    """Return the value of each attribute of a balance that a group's name holds.

    A point that is only covered, as one beside a list of sites, may have none.
    """
    values = name_parts(str(group)) if len(attributes) > 1 else [str(group)]
    return values if len(values) == len(attributes) else [NO_GROUP] * len(attributes)


def balance_rows(
    attributes: Sequence[str], groups: Iterable[Any], quotas: Mapping[Any, Quota]
) -> list[ValueRow]:
    """Return a row for each value that has a quota or a center. `groups` are the centers'."""
    rows, values = [], [values_of(group, attributes) for group in groups]
    for column, attribute in enumerate(attributes):
        counts, prefix = Counter(each[column] for each in values), f"{attribute}="
        own = {n.removeprefix(prefix): q for n, q in quotas.items() if n.startswith(prefix)}
        for value in sorted({*own, *counts}, key=natural_order):
            count, quota = counts[value], own.get(value)
            low, high = (0, count) if quota is None else (low_of(quota), high_of(quota))
            asked = "any" if quota is None else _quota(low if low == high else quota)
            missed = f"{low - count:,} too few" if count < low else f"{count - high:,} too many"
            state = "" if low <= count <= high else missed
            rows.append(ValueRow(attribute, value, f"{count:,}", asked, state))
    return rows


def _value_rows(summary: Any, space: Space) -> list[ValueRow]:
    return balance_rows(space.attributes, (each.group for each in summary.centers), summary.quotas)


# Words


def sentences(summary: Any, space: Space) -> list[str]:
    """Return what a summary promises, how good that is, and whether its quotas are met."""
    quotas = _balance(summary, space) if space.attributes else _quotas(summary)
    said = [*_bounds(summary, space), quotas, _ranks(summary.radius_by_rank or (), space.unit)]
    if summary.thinned:
        said.append("The sketch dropped points that it needed, so the bounds may be loose.")
    return list(filter(None, said))


def _bounds(summary: Any, space: Space) -> Iterator[str]:
    radius, optimum, unit = summary.radius_bound, summary.optimum_bound, space.unit
    counts = {"center": len(summary.centers), "fixed place": len(summary.fixed)}
    if not any(counts.values()):
        yield "There are no points." if radius == 0 else "There is no center, and so no radius."
        return
    points = "Every point" if summary.count in (None, 1) else f"Each of {summary.count:,} points"
    if space.is_weighted:  # A row of weight 0 needs no cover.
        points = "Every point that has weight"
    but = f", but for {several(len(summary.outliers), 'outlier')}," if summary.outliers else ""
    serving = " or ".join(several(count, noun) for noun, count in counts.items() if count)
    one_of = "one of " if sum(counts.values()) > 1 else ""
    if radius == math.inf and not space.has_coordinates:
        yield f"Some points have no way to {one_of}{serving}."
        return
    yield f"{points}{but} is within {_distance(radius, ROUND_CEILING, unit)} of {one_of}{serving}."

    within = " within the quotas" * bool(summary.quotas.keys() - {NO_GROUP})
    if summary.k_bound:
        asked = f"radius of {_with_unit(plain_number(summary.asked_radius), unit)}"
        if summary.k_bound == len(summary.centers):
            yield f"No fewer centers{within} can reach a {asked}."
        else:
            yield f"A {asked} takes at least {several(summary.k_bound, 'center')}{within}."
    as_many = f"of as many {'sites' if space.has_sites else 'centers'}"
    is_open = summary.k_bound is not None or space.has_sites or not within
    others = f"{as_many * is_open}{within}".strip()
    limit = f"No choice {others} can get under {_distance(optimum, ROUND_FLOOR, unit)}"
    if summary.excess or (
        space.attributes and summary.shortfall
    ):  # It is no rival of those that keep to them.
        yield f"{limit}."
    elif radius <= optimum * (1 + 1e-9):
        yield f"{limit}, so none does better."
    elif radius < 1000 * optimum:
        ratio = _rounded(radius / optimum, ROUND_CEILING, 3)
        yield f"{limit}, so this radius is at most {ratio} times the best possible."
    else:
        yield f"{limit}."


def _ranks(radii: Sequence[float], unit: str) -> str:
    """Give the radius of the first center, and of a few more of the first few."""
    if len(radii) < 2:
        return ""
    counts = sorted({1, *(len(radii) * quarter // 4 for quarter in (1, 2, 3))} - {0})
    first, *rest = (f"{_distance(radii[n - 1], ROUND_CEILING, unit)} with {n:,}" for n in counts)
    return f"By rank, the radius is {', '.join([f'{first} center', *rest])}."


def _balance(summary: Any, space: Space) -> str:
    rows = _value_rows(summary, space)
    missed = [f"{r.attribute}={r.value} has {r.centers} ({r.missed})" for r in rows if r.missed]
    if missed:
        return f"Some quotas are missed: {_first(missed, 'value')}."
    return f"Every quota is met, on {_first(space.attributes, 'attribute')}."


def _quotas(summary: Any) -> str:
    if not summary.quotas.keys() - {NO_GROUP}:
        lack, count = summary.shortfall.get(NO_GROUP), len(summary.centers)
        return (
            f"It has {count:,} of the {several(count + lack, 'center')} asked for." if lack else ""
        )
    rows = _quota_rows(summary)
    if missed := [f"{group} has {count} ({state})" for group, count, _, state in rows if state]:
        return f"Some quotas are missed: {_first(missed)}."
    return f"Every quota is met: {_first([f'{group} has {count}' for group, count, *_ in rows])}."


def _quota_rows(summary: Any) -> list[tuple[str, str, str, str]]:
    """Return each group's name, its centers, its quota, and by how much that is missed, if it is.

    The groups that miss theirs come first.
    """
    counts = Counter(center.group for center in summary.centers)
    states = {group: f"{lack:,} too few" for group, lack in summary.shortfall.items()}
    states |= {group: f"{more:,} too many" for group, more in summary.excess.items()}
    groups = {*counts, *states, *(group for group, quota in summary.quotas.items() if quota)}
    return [
        (str(g), f"{counts[g]:,}", _quota(summary.quotas.get(g, 0)), states.get(g, ""))
        for g in sorted(groups, key=lambda group: (group not in states, natural_order(group)))
    ]


def _quota(quota: Quota) -> str:
    return f"{quota[0]:,} to {quota[1]:,}" if isinstance(quota, tuple) else f"{quota:,}"


def _first(parts: Sequence[str], noun: str = "group") -> str:
    more = len(parts) - _MAX_NAMED
    return ", ".join(parts[:_MAX_NAMED]) + (f", and {several(more, f'other {noun}')}" * (more > 0))


def _distance(bound: float, way: str, unit: str) -> str:
    return _with_unit(_rounded(bound, way, 4), unit)


def _with_unit(number: str, unit: str) -> str:
    return f"{number} {unit.removesuffix('s') if number == '1' else unit}".rstrip()


def _rounded(number: float, way: str, digits: int) -> str:
    """Round a bound outward, so that it still holds, but for its margin for float errors."""
    if not math.isfinite(number):
        return "infinity"
    near = Context(digits, way).normalize(Decimal(f"{number:.11g}"))
    return f"{near:,f}" if not near or 1e-6 <= near < 1e15 else f"{near:e}"


# The table of centers


def center_columns(centers: Sequence[Any], space: Space) -> dict[str, list[Any]]:
    """Return the centers by columns: id, group, timestamp, cluster_size and rank; then the input's.

    One of the first five is left out if no center has it. Under a balance, the attributes stand in
    place of the group. A column whose name is taken gets an underscore, as in a job's rows.
    """
    own: dict[str, list[Any]] = {
        "id": [center.id for center in centers],
        "group": [None if center.group == NO_GROUP else center.group for center in centers],
        "timestamp": [None if c.timestamp is None else moment(c.timestamp) for c in centers],
        "cluster_size": [center.cluster_size for center in centers],
    }
    own[space.rank_column + "_" * (space.rank_column in own)] = [each.rank for each in centers]
    columns = {n: each for n, each in own.items() if n == "id" or each.count(None) < len(each)}
    rows = [space.columns(center.vector, center.id) for center in centers]
    if space.attributes and columns.pop("group", []):
        values = (values_of(center.group, space.attributes) for center in centers)
        named = (dict(zip(space.attributes, each, strict=True)) for each in values)
        rows = [labels | row for labels, row in zip(named, rows, strict=True)]
    for name in rows[0] if rows else ():
        free = name
        while free in columns or (free != name and free in rows[0]):
            free += "_"
        columns[free] = [row[name] for row in rows]
    return columns


# The notebook's view


def html(summary: Any, space: Space) -> str:
    """Return a summary as HTML, with all of the user's text escaped.

    It sets no colour, so it takes those of the notebook, whether that is light or dark.
    """
    promise, *rest = sentences(summary, space)
    parts = [f"<p><strong>{_text(promise)}</strong><br>{'<br>'.join(map(_text, rest))}</p>"]
    parts += [_aside(text) for text in (space.measure, summary.reading) if text]
    if space.attributes:
        values = [(*row, state or "met") for *row, state in _value_rows(summary, space)]
        table = _table(("attribute", "value", "centers", "quota", ""), values[:_MAX_VALUES])
        more = _left_out(len(values) - _MAX_VALUES, "value", "quotas")
        parts.append(_section("The quotas", table + more, True))
    elif summary.quotas.keys() - {NO_GROUP}:
        rows = [(*row, state or "met") for *row, state in _quota_rows(summary)]
        table = _table(("group", "centers", "quota", ""), rows[:_MAX_ROWS])
        more = _left_out(len(rows) - _MAX_ROWS, "group", "quotas")
        is_open = bool(summary.shortfall or summary.excess)
        parts.append(_section("The quotas", table + more, is_open))
    if summary.centers:
        centers = sorted(summary.centers, key=lambda center: center.rank or 0)
        listing = _points(centers, space, "center", "to_frame()")
        if space.is_weighted:
            listing += _aside("A cluster_size is the weight of the points that are nearest.")
        if summary.cluster_size_error:
            error = f"{summary.cluster_size_error:,}"
            listing += _aside(
                f"Each cluster_size is within {error} of the truth, with 99% confidence."
            )
        parts.append(_section(several(len(summary.centers), "center"), listing, True))
    if radii := summary.radius_by_rank:
        parts.append(_section("The radius by rank", _by_rank(radii, space.unit), False))
    if summary.outliers:
        listing = _points(summary.outliers, space, "outlier", "outliers")
        parts.append(_section(several(len(summary.outliers), "outlier"), listing, False))
    return f"<div>{''.join(parts)}</div>"


def _by_rank(radii: Sequence[float], unit: str) -> str:
    """Return a table of the radius of each first few centers, or of some, evenly spaced."""
    steps = (1 + (len(radii) - 1) * step // (_MAX_ROWS - 1) for step in range(_MAX_ROWS))
    rows = [(f"{n:,}", _distance(radii[n - 1], ROUND_CEILING, unit)) for n in sorted({*steps})]
    more = _left_out(len(radii) - len(rows), "rank", "radius_by_rank")
    return _table(("first centers", "radius"), rows) + more


def _points(points: Sequence[Any], space: Space, noun: str, whole: str) -> str:
    """Return a table of the first points and columns, and say where the rest are."""
    columns = center_columns(points[:_MAX_ROWS], space)
    names = list(columns)[:_MAX_COLUMNS]
    cells = (map(_cell, columns[name]) for name in names)
    return (
        _table(names, zip(*cells, strict=True))
        + _left_out(len(points) - _MAX_ROWS, noun, whole)
        + _left_out(len(columns) - _MAX_COLUMNS, "column", whole)
    )


def _cell(value: Any) -> str:
    text = spelled(value)
    return text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "…"


def _table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', heads)}</thead><tbody>{body}</tbody></table>"
    return f'<div style="overflow-x: auto; white-space: nowrap">{table}</div>'


def _section(title: str, content: str, is_open: bool) -> str:
    return f"<details{' open' * is_open}><summary>{title}</summary>{content}</details>"


def _left_out(count: int, noun: str, whole: str) -> str:
    return _aside(f"… and {several(count, f'more {noun}')}, in .{whole}") if count > 0 else ""


def _aside(text: str) -> str:
    return f'<p style="opacity: 0.8; white-space: pre-wrap">{_text(text)}</p>'


def _text(text: str) -> str:
    """Escape text. A dollar gets an element of its own, or a notebook takes two for a formula."""
    return escape(text).replace("$", "<span>$</span>")
