"""Provide `FairCenters` for Beam YAML, where it takes Rows and gives a Row for each center."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Optional

import apache_beam as beam

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.write.summaries import encode_json
from beam_fkc._hosts.beam import fair_centers
from beam_fkc._hosts.beam.quirks import is_direct

__all__ = ["FairCenters"]

_LOG = logging.getLogger(__name__)
_ADVICE = "error_handling sets such records aside"

#: The options that name values of the data, and how deep those names lie.
_LEVELS_OF_NAMES = {"quotas": 1, "quotas_by_key": 2, "balance": 2, "categorical": 2, "missing": 1}
#: What YAML makes of some words. Which word it was is lost.
_UNQUOTED = {
    False: ("false", "NO, no, off and false"),
    True: ("true", "YES, yes, on and true"),
    None: ("null", "NULL, null and ~"),
}


def FairCenters(
    *, error_handling: Mapping[str, Any] | None = None, labels: str | None = None, **options: Any
) -> beam.PTransform:
    """Return the transform that gives fair centers of each key's window, as one Row each.

    Args:
        error_handling: Its `output` names the output for rejected and late records. Without it, a
            rejected record fails the job, and late ones are logged whole. A stream on a runner
            must have it.
        labels: The name of one more output, with a Row for each of `result.labels`.
        **options: Those of `beam_fkc.FairCenters`.

    Example::

        - type: FairCenters
          config: {features: [lat, lon], group: base, k: 14, time: ts, window: 24h, every: 1h}
    """
    for option, name in _names_of_values(options):
        if name is None or isinstance(name, bool):
            read, words = _UNQUOTED[name]
            raise UsageError(
                f"{option} has a name that YAML read as {read}, as it reads {words}: put the "
                "name in quotes"
            )
    return _RowsToCenters(fair_centers.FairCenters(**options), error_handling, labels)


def _names_of_values(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each name that stands for a value of the data, after the option that has it."""
    for option, levels in _LEVELS_OF_NAMES.items():
        yield from ((option, name) for name in _names_in(options.get(option), levels))


def _names_in(value: Any, levels: int) -> Iterator[Any]:
    """Yield a mapping's keys, a list's items or a lone value, down to so many levels."""
    if isinstance(value, Mapping):
        yield from value
        for inner in value.values() if levels > 1 else ():
            yield from _names_in(inner, levels - 1)
    elif value is not None:
        yield from value if isinstance(value, list) else [value]


class _ErrorRow(NamedTuple):
    """Holds a late or rejected record, in the fields of Beam's own error outputs."""

    element: str  #: the record, as JSON
    msg: str
    stack: str


class _LabelRow(NamedTuple):
    """Holds a record's label. Its ids are text, since those of records may be of any type."""

    # Beam takes `str | None` for any object.
    id: Optional[str]  # noqa: UP045
    center_id: Optional[str]  # noqa: UP045
    distance: Optional[float]  # noqa: UP045
    novel: Optional[bool]  # noqa: UP045
    key: Optional[str]  # noqa: UP045
    window_end: Optional[str]  # noqa: UP045
    position: Optional[int]  # noqa: UP045
    fixed: Optional[int]  # noqa: UP045


class _RowsToCenters(beam.PTransform):
    def __init__(
        self, centers: beam.PTransform, handling: Mapping[str, Any] | None, labels: str | None
    ) -> None:
        super().__init__("FairCenters")
        self._centers = centers
        self._output: str | None
        self._output, self._threshold = (None, 1.0) if handling is None else _checked(handling)
        if labels is not None and (not isinstance(labels, str) or labels == self._output):
            raise UsageError("labels takes a name for their output, other than that of the errors")
        self._labels = labels

    def expand(self, records: beam.PCollection) -> Any:
        result = records | self._centers
        others = self._errors(records, result)
        centers = fair_centers.text_centers(result)
        if self._labels is not None:
            to_rows = beam.Map(_label_row).with_output_types(_LabelRow)
            others[self._labels] = result.labels | "LabelRows" >> to_rows
        if not others:
            return centers
        names = ("good", "centers") if self._labels is None else ("centers", "good", "main")
        return {next(name for name in names if name not in others): centers, **others}

    def _errors(self, records: beam.PCollection, result: Any) -> dict[str, beam.PCollection]:
        """Deal with the dead letters, and return their output by its name, if they have one."""
        if self._output is None:
            if not (records.is_bounded or is_direct(records.pipeline)):
                raise UsageError("a stream on a runner needs error_handling, to keep late records")
            result.rejected | "StopAtBadRecord" >> beam.Map(_stop)
            result.late | "LogLate" >> beam.Map(_log_late)
            return {}
        errors = (
            (result.rejected, result.late)
            | "Errors" >> beam.Flatten()
            | "ErrorRows" >> beam.Map(_error_row).with_output_types(_ErrorRow)
        )
        if self._threshold < 1:
            if not records.is_bounded:
                raise UsageError("the threshold of error_handling needs a bounded input")
            total = records | "CountRecords" >> beam.combiners.Count.Globally()
            bad = errors | "CountErrors" >> beam.combiners.Count.Globally()
            bad | "Threshold" >> beam.Map(
                _check_share, beam.pvalue.AsSingleton(total), self._threshold
            )
        return {self._output: errors}


def _checked(handling: Mapping[str, Any]) -> tuple[str, float]:
    """Return the name of the errors' output, and the share of them that fails the job."""
    if not isinstance(handling, Mapping) or not isinstance(handling.get("output"), str):
        raise UsageError("error_handling needs an output: the name under which errors come out")
    if unknown := sorted(handling.keys() - {"output", "threshold"}):
        raise UsageError(f"error_handling takes output and threshold, not {unknown[0]}")
    threshold = handling.get("threshold", 1.0)
    if type(threshold) not in (int, float) or not 0 <= threshold <= 1:
        raise UsageError(f"the threshold of error_handling is from 0 to 1, not {threshold!r}")
    return handling["output"], threshold


def _error_row(entry: dict[str, Any]) -> _ErrorRow:
    return _ErrorRow(encode_json(entry["record"]).decode(), entry["reason"], "")


def _label_row(label: dict[str, Any]) -> _LabelRow:
    ids = {name: str(label[name]) for name in ("id", "center_id") if label[name] is not None}
    return _LabelRow._make(map((label | ids).get, _LabelRow._fields))


def _check_share(bad: int, total: int, threshold: float) -> None:
    if bad > threshold * total:
        raise DataError(f"{bad:,} of {total:,} records are bad, over the threshold of {threshold}")


def _stop(entry: dict[str, Any]) -> None:
    raise DataError(f"{entry['reason']}, in {_error_row(entry).element:.500} ({_ADVICE})")


def _log_late(entry: dict[str, Any]) -> None:
    _LOG.warning("%s (%s): %s", entry["reason"], _ADVICE, _error_row(entry).element)
