"""`FairCenters` for a run on files whose only worker is this process, in bounded memory.

    tables -> Sort -> stretches -> Sketches (a SortedFeed for each key) -> summaries

FnApiRunner holds in memory whatever crosses a shuffle or a Flatten. Here nothing does: it fuses
these steps with the reader, and gives them all the input as one bundle, in order.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._core import envelope
from beam_fkc._core.points import Points
from beam_fkc._hosts.beam.dofns import count, note_summary, timed
from beam_fkc._hosts.beam.fair_centers import ENTRY, FairCentersResult, apply_typed
from beam_fkc._hosts.files.feed import SortedFeed
from beam_fkc._hosts.files.sorting import PointSorter, Stretch
from beam_fkc._hosts.files.workspace import Workspace
from beam_fkc._operator.outputs import LATE, REJECTED, DeadLetter, output_key
from beam_fkc._operator.settings import Settings
from beam_fkc._records.mapping import map_table

_KIND, _VERSION = b"FKCQ", 1


class SortedFairCenters(beam.PTransform):
    """The tables' vectors must have one length, as they do after a survey.

    With `flow`, input that is less sorted than it began fails with `OutOfOrderError`.
    """

    def __init__(self, settings: Settings, workspace: Workspace, flow: bool) -> None:
        super().__init__()
        self.settings, self._sort = settings, _Sort(settings, workspace, flow)
        self._workspace = workspace

    def expand(self, tables: beam.PCollection) -> Any:
        [parcels] = apply_typed(tables, "Sort", self._sort, tuple[str, Parcel], {})
        sketches, tags = (
            SortedSketches(self.settings, self._workspace),
            {LATE: ENTRY, REJECTED: ENTRY},
        )
        return FairCentersResult(*apply_typed(parcels, "Sketches", sketches, ENTRY, tags))


class Parcel:
    """Points; or rejects, which go the same way so that no Flatten need join them to others."""

    def __init__(self, content: Stretch | list[dict[str, Any]]) -> None:
        self.content = content


class ParcelCoder(beam.coders.Coder):
    def encode(self, value: Parcel) -> bytes:
        if isinstance(value.content, Stretch):
            key, points, first, last = value.content
            parts = [envelope.dump_json([key, first, last]), points.to_bytes()]
        else:
            parts = [envelope.dump_json(value.content)]
        return envelope.encode(_KIND, _VERSION, parts)

    def decode(self, encoded: bytes) -> Parcel:
        _, (head, *points) = envelope.decode(_KIND, _VERSION, encoded, "parcel of points")
        if not points:
            return Parcel(envelope.load_json(head))
        key, first, last = envelope.load_json(head)
        return Parcel(Stretch(key, Points.from_bytes(points[0]), first, last))

    def estimate_size(self, value: Parcel) -> int:
        """Runners sample sizes even between fused steps, which must not cost an encoding."""
        return value.content.points.vectors.nbytes if isinstance(value.content, Stretch) else 0

    def to_type_hint(self) -> type:
        return Parcel


beam.coders.registry.register_coder(Parcel, ParcelCoder)


class _Sort(beam.DoFn):
    def __init__(self, settings: Settings, workspace: Workspace, flow: bool) -> None:
        self._settings, self._workspace, self._flow = settings, workspace, flow

    def start_bundle(self) -> None:
        self._sorter = PointSorter(self._workspace.files, self._flow)

    def process(self, table: pa.Table) -> Iterator[tuple[str, Parcel]]:
        settings = self._settings
        mapped = map_table(table, settings.fields, settings.config.metric)
        count({"read": mapped.read, REJECTED: len(mapped.rejected)})
        if mapped.rejected:
            yield "", Parcel(mapped.rejected)
            if (labeler := self._workspace.labeler) is not None:
                labeler.note_rejected(table, mapped)
        keyed = ((key or "", timed(some, settings)) for key, some in mapped.blocks if some.size)
        yield from _parcels(self._sorter.add(keyed))

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(GlobalWindows.windowed_value, _parcels(self._sorter.finish()))
        count({"duplicates": self._sorter.duplicates})


def _parcels(stretches: Iterable[Stretch]) -> Iterator[tuple[str, Parcel]]:
    """A key that comes whole needs no state, and Beam would keep an empty cell for each."""
    for stretch in stretches:
        yield "" if stretch.first and stretch.last else stretch.key, Parcel(stretch)


class FeedCoder(beam.coders.Coder):
    """Beam encodes state when a bundle ends, so a large sketch is not copied for each stretch."""

    def encode(self, value: SortedFeed) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> bytes:
        return encoded


class SortedSketches(beam.DoFn):
    FEED = ReadModifyWriteStateSpec("feed", FeedCoder())

    _FEED = beam.DoFn.StateParam(FEED)

    def __init__(self, settings: Settings, workspace: Workspace) -> None:
        self._settings, self._workspace = settings, workspace

    def process(self, element: tuple[str, Parcel], state: Any = _FEED) -> Iterator[Any]:
        stretch, settings = element[1].content, self._settings
        if not isinstance(stretch, Stretch):
            yield from (TaggedOutput(REJECTED, entry) for entry in stretch)
            return
        feed = None if stretch.first else state.read()
        if not isinstance(feed, SortedFeed):
            feed = SortedFeed(settings, stretch.key, feed, self._workspace.labeler)
        for output in feed.take(stretch):
            if isinstance(output, DeadLetter):
                count({output.output: output.points.size})
                for entry in output.entries(output_key(stretch.key, settings), settings.fields):
                    yield TaggedOutput(output.output, entry)
            else:
                note_summary(output)
                yield output
        count({"points": feed.summarised})
        if not stretch.last:
            state.write(feed)
        elif not stretch.first:
            state.clear()
