"""Add the steps of `result.labels` to a `FairCenters` that is already in its pipeline.

    Sketches -> records, each with the name of its summary --+
    Solve or Unite -> each summary's centers ----------------+-> Measure -> labels

Both steps get one more output, and `Measure` is keyed by a summary's name. A runner keeps no order,
so a summary's state is cleared by a count: `Retired` says how many records have named it.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._core import envelope
from beam_fkc._core.points import NO_GROUP, Points
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.labels import Centers, Labels, label_columns, labels_of
from beam_fkc._operator.outputs import Retired, SummaryName, ToLabel
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.store import read_pieces, write_pieces

#: The tag of the outputs that lead to `Measure`. It is part of a job's graph.
TO_LABEL = "to_label"

_KEYED = tuple[str, bytes]
#: A message to `Measure` is one byte for its kind, and then an envelope or a number.
_POINTS, _CENTERS, _RETIRED = b"P", b"C", b"R"
_KIND, _VERSION = b"FKLT", 1


def operator_messages(key: str | None, output: ToLabel | Retired) -> Iterator[_KEYED]:
    """Yield what `Measure` is to be told of an output of a key's operator."""
    address = _address(key, output.summary)
    if isinstance(output, Retired):
        yield address, _RETIRED + envelope.dump_json(output.records)
        return
    points = output.points
    bare = Points(points.vectors, np.zeros_like(points.groups), (NO_GROUP,), None, points.ids)
    for data in Block(bare).encode():
        yield address, _POINTS + data


def summary_message(summary: Any) -> _KEYED:
    """Return what `Measure` is to be told of a summary, which is then as its user gets it."""
    centers = Centers.taken_from(summary)
    return _address(summary["key"], centers.summary), _CENTERS + centers.to_bytes()


def _address(key: str | None, summary: SummaryName | None) -> str:
    return envelope.dump_json([key, summary]).decode()


def add_label_steps(
    sources: Iterable[beam.PCollection], label: str, settings: Settings, streaming: bool
) -> beam.PCollection:
    """Ask the steps that made these collections for labels, and return those in `Labels`."""
    if settings.whole_input:
        raise ValueError(
            "a record's label is by the summary before it, and the whole input has only one: give "
            "a window, or measure the records with Summary.from_dict(summary).assign"
        )
    settings = settings.with_labels()
    messages = [_second_output(source, settings) for source in sources]
    joined = messages | f"{label}Join" >> beam.Flatten().with_output_types(_KEYED)
    if not streaming:
        joined |= f"{label}Untrigger" >> beam.WindowInto(GlobalWindows())
        joined.is_bounded = True
        joined |= f"{label}Gather" >> beam.GroupByKey()
    measure = (_MeasureStream if streaming else _MeasureGrouped)(settings)
    return joined | f"{label}Measure" >> beam.ParDo(measure).with_output_types(Labels)


def label_entries(labels: beam.PCollection, label: str, settings: Settings) -> beam.PCollection:
    """Add the step that gives a dict for each record."""
    to_dicts = beam.FlatMap(_entries, label_columns(settings))
    return labels | label >> to_dicts.with_output_types(dict[str, Any])


def _entries(labels: Labels, columns: tuple[str, ...]) -> list[dict[str, Any]]:
    return labels.entries(columns)


def _second_output(made: beam.PCollection, settings: Settings) -> beam.PCollection:
    """Give a ParDo that has been applied one more output, as Beam does for an undeclared tag."""
    step: Any = made.producer
    step.transform.dofn.ask_for_labels(settings)
    step.transform.output_tags.add(TO_LABEL)
    kind = beam.typehints.typehints.normalize(_KEYED)
    output: Any = beam.PCollection(made.pipeline, TO_LABEL, kind, made.windowing, made.is_bounded)
    output.producer = step
    step.add_output(output, TO_LABEL)
    return output


class _Measure(beam.DoFn):
    def __init__(self, settings: Settings) -> None:
        self._metric = settings.config.metric

    def _labels(self, key: str | None, message: bytes, centers: Centers | None) -> Labels:
        return labels_of(key, Points.from_bytes(message[1:]), centers, self._metric)


class _MeasureGrouped(_Measure):
    """Labels all the records that name one summary of a bounded input."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Labels]:
        address, messages = element
        key, summary = envelope.load_json(address.encode())
        found = (Centers.from_bytes(each[1:]) for each in messages if each[:1] == _CENTERS)
        centers = next(found) if summary else None
        for message in messages:
            if message[:1] == _POINTS:
                yield self._labels(key, message, centers)


class _MeasureStream(_Measure):
    """Labels the records that name one summary, and keeps those that come before it does."""

    TALLY = ReadModifyWriteStateSpec("tally", BytesCoder())
    CENTERS = BagStateSpec("centers", BytesCoder())
    WAITING = BagStateSpec("waiting", BytesCoder())

    _TALLY, _STORED, _WAITING = map(beam.DoFn.StateParam, (TALLY, CENTERS, WAITING))

    def process(
        self,
        element: tuple[str, bytes],
        tally: Any = _TALLY,
        stored: Any = _STORED,
        waiting: Any = _WAITING,
    ) -> Iterator[Labels]:
        address, message = element
        key, summary = envelope.load_json(address.encode())
        if summary is None:
            yield self._labels(key, message, None)
            return
        has_centers, labelled, total = _read_tally(tally.read())
        kind, due, centers = message[:1], [], None
        if kind == _RETIRED:
            total = envelope.load_json(message[1:])
        elif kind == _CENTERS:
            has_centers, due, centers = True, list(waiting.read()), Centers.from_bytes(message[1:])
            write_pieces(stored, message[1:])
            waiting.clear()
        elif has_centers:
            due, centers = [message], Centers.from_bytes(read_pieces(stored))
        else:
            waiting.add(message)
        for each in due:
            yield (labels := self._labels(key, each, centers))
            labelled += len(labels.ids)
        if has_centers and labelled == total:
            tally.clear()
            stored.clear()
        else:
            head = envelope.dump_json([has_centers, labelled, total])
            tally.write(envelope.encode(_KIND, _VERSION, [head]))


def _read_tally(data: bytes | None) -> list[Any]:
    """Return whether the summary has come, how many records it has labelled, and of how many."""
    if not data:
        return [False, 0, None]
    return list(envelope.load_json(envelope.decode(_KIND, _VERSION, data, "count of labels")[1][0]))


class LabelsCoder(beam.coders.Coder):
    """Encodes labels that leave their worker, where Beam would fall back on pickle."""

    def encode(self, value: Labels) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Labels:
        return Labels.from_bytes(encoded)

    def estimate_size(self, value: Labels) -> int:
        """Return a size without encoding, since runners sample sizes even between fused steps."""
        return 24 * len(value.ids)

    def to_type_hint(self) -> type:
        return Labels


beam.coders.registry.register_coder(Labels, LabelsCoder)
