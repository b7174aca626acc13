"""FairCenters: periodic fair center sets of a sliding window, as a Beam transform."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._engine.outputs import LATE, REJECTED
from beam_fkc._engine.settings import Settings, check_scale
from beam_fkc._engine.sharding.shards import Merger, Shard
from beam_fkc._engine.tasks import SolveBatch
from beam_fkc._errors import UsageError
from beam_fkc._options.spans import SpanLike
from beam_fkc.records.fields import Fields
from beam_fkc.transforms._blocks import ToBlocks
from beam_fkc.transforms._quirks import has_one_worker, needs_grouping
from beam_fkc.transforms._sharding import ReceiveGrouped, ReceiveStream
from beam_fkc.transforms._source_columns import source_columns
from beam_fkc.transforms._stateful import (
    COMMANDS,
    CORESETS,
    BoundedSketches,
    GroupedSketches,
    StreamSketches,
)
from beam_fkc.transforms.solving import Solve

_ENTRY = dict[str, Any]
_KEYED = tuple[str, bytes]


class FairCentersResult(NamedTuple):
    summaries: beam.PCollection  #: a dict for each key and window
    late: beam.PCollection  #: {key, reason, record} for points behind what their key has taken
    rejected: beam.PCollection  #: {key, reason, record} for records that cannot be read


class FairCenters(beam.PTransform):
    """For each key and window, at most `quotas[g]` centers of each group `g` that cover it.

    The input is dicts, `beam.Row`s, named tuples, or Arrow tables or record batches (the fast way
    in), bounded or not, in the global window. The same records give the same summaries whatever
    their order, the bundling or the runner, as long as none is late::

        result = trips | FairCenters(
            features=["lat", "lon"], group="base", time="ts",
            quotas={"north": 2, "south": 1}, window="24h", every="1h",
        )
        result.summaries | beam.Map(print)

    Args:
        features: The fields that make a point's vector, or one array field. Any field may be a
            dotted path ("pos.lat"), and a feature may be a pattern ("f*").
        group: The field that names its group, or several, whose values join as in "F/Asian".
        quotas: The most centers for each group. Groups, like keys, are compared as text.
        window: A duration ("24h", a timedelta), a count ("10000pts"), or None for a whole
            bounded input.
        every: How often to summarise, of the same kind as `window`.
        time: The field with a record's time. Without it, the element's timestamp counts.
        key: The field whose values each get a sketch of their own.
        id: The field that names a record. With it, a record delivered twice counts once.
        keep: Fields to carry into each center's `record`.
        time_unit: "s", "ms", "us" or "ns", for times that are bare numbers.
        time_format: A `strptime` format, for times that are text.
        timezone: The zone of times that have none, such as "Europe/Rome". The default is UTC.
        scale: Factors by which features are multiplied in every distance, as in {"a": 10}.
        dimensions: The length that an array must have. By default a key's first point sets it.
        columns: The names that patterns are matched against. By default they are those of the
            input's Beam schema, or of the files if it comes straight from `ReadRecords`.
        clock: What moves a key on in a stream: "data" (the default with `time`) or "watermark".
        max_delay: How far out of order a stream's records may come. The default is 0.
        idle: After this much silence the data clock follows the wall clock; the default is
            10 minutes. Under the watermark clock, how far it may lag the data; no default.
        forget_after: How long an emptied time window still knows what is late (by default, one
            window), or the silence after which a count window starts afresh (by default, never).
        spread: Whether to shuffle coresets, so that other workers solve them. By default a
            bounded input does so, unless it runs on a single local worker.
        polish: Whether to improve each answer by local search.
        k_per_window: In place of `quotas`: this many centers, shared out by each window's own
            group sizes.
        quotas_by_key: Quotas of their own for some keys, as in {"rome": {"north": 3}}.
        outliers: How many points of a window may be left uncovered. The summary lists them.
        sticky: Keep the last summary's centers while the radius is within this fraction of a
            fresh solution's.
        shards: Spread each key's points over this many sketches, so that several workers share
            one hot key. Not for count windows.
        **sketch: The keywords of `FairCenterSketch`: `delta`, `beta`, `epsilon`, `metric`,
            `solver`, `compact`, `distance_range`.
    """

    def __init__(
        self,
        *,
        features: Sequence[str],
        group: str | Sequence[str],
        quotas: Mapping[Any, int] | None = None,
        window: SpanLike,
        every: SpanLike = None,
        time: str | None = None,
        key: str | None = None,
        id: str | None = None,
        keep: Sequence[str] = (),
        time_unit: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        scale: Mapping[str, float] | None = None,
        dimensions: int | None = None,
        columns: Sequence[str] | None = None,
        clock: str | None = None,
        max_delay: SpanLike = None,
        idle: SpanLike = None,
        forget_after: SpanLike = None,
        spread: bool | None = None,
        polish: bool = True,
        k_per_window: int | None = None,
        quotas_by_key: Mapping[Any, Mapping[Any, int]] | None = None,
        outliers: int = 0,
        sticky: float | None = None,
        shards: int | None = None,
        **sketch: Any,
    ) -> None:
        super().__init__()
        fields = Fields(
            features=features,  # type: ignore[arg-type]
            group=group,  # type: ignore[arg-type]
            time=time,
            key=key,
            id=id,
            keep=keep,  # type: ignore[arg-type]
            time_unit=time_unit,
            time_format=time_format,
            timezone=timezone,
            dimensions=dimensions,
        )
        self._settings_for = functools.partial(
            Settings.of,
            quotas=quotas,
            window=window,
            every=every,
            clock=clock,
            max_delay=max_delay,
            idle=idle,
            forget_after=forget_after,
            polish=polish,
            k_per_window=k_per_window,
            quotas_by_key=quotas_by_key,
            outliers=outliers,
            sticky=sticky,
            shards=shards,
            **sketch,
        )
        if columns is not None:
            fields = fields.expanded(list(columns))
        self._unexpanded = fields if fields.patterns and columns is None else None
        self._scale, self._spread = check_scale(scale), spread
        self.settings = self._settings_for(fields=fields, scale=None if self._unexpanded else scale)

    def default_label(self) -> str:
        return "FairCenters"

    def expand(self, records: beam.PCollection) -> Any:
        """Returns a FairCentersResult, but Beam warns of any such annotation.

        Savepoints find state by these labels and by the key's coder. Do not change them.
        """
        self._check(records)
        if self._unexpanded:
            fields = _expanded(self._unexpanded, records)
            self.settings = self._settings_for(fields=fields, scale=self._scale)
        settings = self.settings
        blocks, unreadable = _apply(
            records, "ToBlocks", ToBlocks(settings), _KEYED, {REJECTED: _ENTRY}
        )
        sketches = self._sketches(records)
        if sketches is GroupedSketches:
            blocks = _grouped(blocks, "Untrigger", "Gather")
        streaming = sketches is StreamSketches
        sharded = settings.shards > 1 or (streaming and settings.sticky is not None)
        tags = {COMMANDS: _KEYED} if sharded else {CORESETS: SolveBatch}
        _, made, late, dead_letters = _apply(
            blocks,
            "Sketches",
            sketches(settings, sharded),
            bytes,
            {**tags, LATE: _ENTRY, REJECTED: _ENTRY},
        )
        summaries = self._merge_shards(made, streaming) if sharded else self._solve(made, records)
        rejected = (unreadable, dead_letters) | "Rejected" >> beam.Flatten()
        return FairCentersResult(summaries, late, rejected)

    def _solve(self, coresets: beam.PCollection, records: beam.PCollection) -> beam.PCollection:
        if self._spreads(records):
            coresets |= "Spread" >> beam.Reshuffle().with_output_types(SolveBatch)
        return coresets | "Solve" >> beam.ParDo(Solve(self.settings)).with_output_types(_ENTRY)

    def _merge_shards(self, fragments: beam.PCollection, streaming: bool) -> beam.PCollection:
        """From commands to summaries, through the shards and the merger of their coresets."""
        settings = self.settings
        shard = functools.partial(
            Shard, settings, in_order=streaming or settings.sticky is not None
        )
        merger = functools.partial(Merger, settings)
        receive = ReceiveStream if streaming else ReceiveGrouped
        for label, receiver, kind in (("Shards", shard, _KEYED), ("Unite", merger, _ENTRY)):
            if not streaming:
                fragments = _grouped(fragments, f"Untrigger{label}", f"Gather{label}")
            fragments |= label >> beam.ParDo(receive(receiver)).with_output_types(kind)
        return fragments

    def _check(self, records: beam.PCollection) -> None:
        if not isinstance(records.windowing.windowfn, GlobalWindows):
            raise ValueError(
                "FairCenters keeps its own sliding window, so its input must be in the global "
                f"window, not in {type(records.windowing.windowfn).__name__}: put "
                "beam.WindowInto(beam.window.GlobalWindows()) before it"
            )
        if self.settings.whole_input and not records.is_bounded:
            raise ValueError("an unbounded input has no whole to summarise: give a window")

    def _sketches(self, records: beam.PCollection) -> type[beam.DoFn]:
        if needs_grouping(records, keyed=self.settings.fields.key is not None):
            return GroupedSketches
        return BoundedSketches if records.is_bounded else StreamSketches

    def _spreads(self, records: beam.PCollection) -> bool:
        if self._spread is not None:
            return self._spread
        return records.is_bounded and not has_one_worker(records.pipeline)


def _grouped(pairs: beam.PCollection, untrigger: str, gather: str) -> beam.PCollection:
    """All of a key's values at once, whatever trigger the input came with."""
    pairs |= untrigger >> beam.WindowInto(GlobalWindows())
    pairs.is_bounded = True
    return pairs | gather >> beam.GroupByKey()


def _expanded(fields: Fields, records: beam.PCollection) -> Fields:
    """Never against the records themselves: two of them could then disagree on what is meant."""
    if (columns := source_columns(records)) is None:
        raise UsageError(
            f"the pattern {fields.patterns[0]!r} needs the names of the columns, and this input "
            "has no schema: give them as columns=, or list the features"
        )
    return fields.expanded(columns)


def _apply(
    source: beam.PCollection, label: str, dofn: beam.DoFn, main: Any, tags: Mapping[str, Any]
) -> list[beam.PCollection]:
    """The main and the tagged outputs, all typed: Beam would pickle what it cannot infer."""
    step = beam.ParDo(dofn).with_output_types(main)
    step.label = "ParDo"  # by default it holds the name of the class
    outputs = source | label >> step.with_outputs(*tags)
    collections = [outputs[None], *(outputs[tag] for tag in tags)]
    for collection, kind in zip(collections, [main, *tags.values()], strict=True):
        collection.element_type = beam.typehints.typehints.normalize(kind)
        collection.is_bounded = source.is_bounded
    return collections
