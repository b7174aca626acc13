"""Define `FairCenters`, the Beam transform, which chooses its steps and wires them together.

The steps themselves are in `dofns.py`. Savepoints find state by the labels and the coders here, so
do not change them.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._hosts.beam.batches import SolveBatch
from beam_fkc._hosts.beam.dofns import (
    COMMANDS,
    CORESETS,
    BoundedSketches,
    GroupedSketches,
    ReceiveGrouped,
    ReceiveStream,
    Solve,
    StreamSketches,
    ToBlocks,
)
from beam_fkc._hosts.beam.labels import add_label_steps, label_entries
from beam_fkc._hosts.beam.quirks import (
    DATAFLOW_WAITING_MIB,
    has_one_worker,
    hold_watermark_for_timers,
    is_dataflow,
    needs_grouping,
)
from beam_fkc._hosts.beam.schemas import (
    center_rows,
    check_columns,
    expanded_fields,
    has_unused_trigger,
    packed_reader,
    row_layout,
    with_points,
)
from beam_fkc._operator.outputs import LATE, REJECTED
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.shards import Merger, Shard
from beam_fkc._options.catalog import TransformOptions
from beam_fkc._options.declare import called_as, init_of, refuse_assignment
from beam_fkc._records.fields import Fields, usual_metric
from beam_fkc.io.files import ROW_LAYOUT

#: The types of elements: a summary or a dead letter, and encoded data with its key.
_ENTRY = dict[str, Any]
_KEYED = tuple[str, bytes]
#: The attributes of the summaries' collection that hold the makers of `result.centers`, of
#: `result.labels`, and of the same labels in batches.
_CENTER_ROWS, _LABELS, _LABEL_BATCHES = "_center_rows", "_labels", "_label_batches"


class FairCentersResult(NamedTuple):
    """Holds the collections that `FairCenters` gives."""

    summaries: beam.PCollection  #: a dict for each key and window
    late: beam.PCollection  #: {key, reason, record} for records that missed all their windows
    rejected: beam.PCollection  #: {key, reason, record} for records that cannot be used

    @property
    def centers(self) -> beam.PCollection:
        """Return a Row for each center, with a schema. Its step is added at the first call.

        Times are Beam's timestamps. Beam's own writers of files have no type for those, and so get
        the same Rows with times as ISO 8601 text.
        """
        return vars(self.summaries)[_CENTER_ROWS](timed=True)

    @property
    def labels(self) -> beam.PCollection:
        """Return a dict for each record, by its key's last summary before it.

        It has the record's `id` and `key`, the `center_id` of its nearest center, the `distance`,
        and `novel`, which is true beyond that summary's `radius_bound`. Its steps are added at the
        first call, and a job that makes none pays nothing.
        """
        return vars(self.summaries)[_LABELS]()


def label_batches(result: FairCentersResult) -> beam.PCollection:
    """Return `Labels` in place of the dicts of `result.labels`, for writers that take columns."""
    return vars(result.summaries)[_LABEL_BATCHES]()


def text_centers(result: FairCentersResult) -> beam.PCollection:
    """Return Rows whose times are text, in place of `result.centers`, for unknown sinks."""
    return vars(result.summaries)[_CENTER_ROWS](timed=False)


class FairCenters(beam.PTransform):
    """Chooses centers that cover each key's sliding window, with a quota for each group.

    The input is dicts, `beam.Row`s, named tuples, or Arrow tables or record batches (the fast way
    in), bounded or not, in the global window. The same records give the same summaries whatever
    their order, the bundling or the runner, as long as none is late::

        result = trips | FairCenters(
            features=["lat", "lon"], group="base", time="ts",
            quotas={"north": 2, "south": 1}, window="24h", every="1h",
        )
        result.summaries | beam.Map(print)
        result.centers | beam.io.WriteToParquet("centers")
    """

    @init_of(TransformOptions)
    def __init__(self, **options: Any) -> None:
        super().__init__()
        with called_as("FairCenters", TransformOptions):
            checked = TransformOptions(**options)
        fields = Fields.of(checked)
        if checked.columns is not None:
            fields = fields.expanded(checked.columns)
        self._options, self._unexpanded = checked, None
        self._has_metric = "metric" in options
        if fields.patterns and checked.columns is None:  # The scale must wait for the names too.
            checked, self._unexpanded = dataclasses.replace(checked, scale=None), fields
        self.settings = Settings.of(checked, fields)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_assignment(self, FairCenters, TransformOptions, name)
        super().__setattr__(name, value)

    def default_label(self) -> str:
        return "FairCenters"

    def expand(self, records: beam.PCollection) -> Any:
        """Add the steps, and return a `FairCentersResult`. Beam would warn of that annotation."""
        self._check(records)
        if self._unexpanded:
            self.settings = Settings.of(self._options, expanded_fields(self._unexpanded, records))
        check_columns(self.settings.fields, records)
        if (fields := with_points(self.settings.fields, records)).shapes:
            usual = usual_metric(fields, scaled=bool(self._options.scale))
            self._change(fields, **({} if self._has_metric else {"metric": usual}))
        reader = packed_reader(records)
        if reader and not (reader.stamps_as_read or self._options.clock or self._options.time):
            # Kafka's timestamps may be far behind the watermark of a reader that has caught up.
            self._change(clock="data")
        if is_dataflow(records.pipeline) and self._options.max_waiting_mib is None:
            self._change(max_waiting_mib=DATAFLOW_WAITING_MIB)
        settings, sketches = self.settings, self._sketches(records)
        streaming = sketches is StreamSketches
        to_blocks = ToBlocks(settings, streaming, in_order=reader is not None)
        blocks, unreadable = _apply_typed(
            records, "ToBlocks", to_blocks, _KEYED, {REJECTED: _ENTRY}
        )
        if sketches is GroupedSketches:
            blocks = _grouped(blocks, "Untrigger", "Gather")
        elif streaming:
            hold_watermark_for_timers(records.pipeline, StreamSketches)
        sharded = settings.shards > 1 or (streaming and settings.sticky is not None)
        tags = {COMMANDS: _KEYED} if sharded else {CORESETS: SolveBatch}
        _, made, late, dead_letters = _apply_typed(
            blocks,
            "Sketches",
            sketches(settings, sharded),
            bytes,
            {**tags, LATE: _ENTRY, REJECTED: _ENTRY},
        )
        summaries = self._merge_shards(made, streaming) if sharded else self._solve(made, records)
        rejected = (unreadable, dead_letters) | "Rejected" >> beam.Flatten()
        # Kept with a collection, since Beam may rebuild the result from its three parts.
        own = rejected.producer.parent.full_label.replace("/", ".")
        rows = functools.partial(center_rows, summaries, f"{own}.Centers")
        vars(summaries)[_CENTER_ROWS] = functools.cache(rows)
        batches = vars(summaries)[_LABEL_BATCHES] = functools.cache(
            lambda: add_label_steps((made, summaries), f"{own}.Labels", settings, streaming)
        )
        vars(summaries)[_LABELS] = functools.cache(
            lambda: label_entries(batches(), f"{own}.Labels", settings)
        )
        vars(summaries)[ROW_LAYOUT] = functools.partial(row_layout, records, settings)
        return FairCentersResult(summaries, late, rejected)

    def _change(self, fields: Fields | None = None, **options: Any) -> None:
        """Take other defaults, which depend on the source or the runner."""
        old = self.settings
        new = Settings.of(dataclasses.replace(old.options, **options), fields or old.fields)
        self.settings = new.with_topic(old.topic) if old.topic else new

    def _solve(self, coresets: beam.PCollection, records: beam.PCollection) -> beam.PCollection:
        if self._spreads(records):
            coresets |= "Spread" >> beam.Reshuffle().with_output_types(SolveBatch)
        return coresets | "Solve" >> beam.ParDo(Solve(self.settings)).with_output_types(_ENTRY)

    def _merge_shards(self, fragments: beam.PCollection, streaming: bool) -> beam.PCollection:
        """Add the steps from commands to summaries: the shards, and the merger of coresets."""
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
        if has_unused_trigger(records):
            raise ValueError(
                "FairCenters gives one summary for each step of `every`, so it cannot follow its "
                f"input's trigger, {records.windowing.triggerfn!r}: take the trigger out, and "
                "shorten `every` for earlier summaries"
            )
        if self.settings.whole_input and not records.is_bounded:
            raise ValueError("an unbounded input has no whole to summarise: give a window")

    def _sketches(self, records: beam.PCollection) -> type[beam.DoFn]:
        if needs_grouping(records, keyed=self.settings.fields.key is not None):
            return GroupedSketches
        return BoundedSketches if records.is_bounded else StreamSketches

    def _spreads(self, records: beam.PCollection) -> bool:
        """Say whether coresets are shuffled, so that all workers share the solving."""
        if self._options.spread is not None:
            return self._options.spread
        return records.is_bounded and not has_one_worker(records.pipeline)


def _grouped(pairs: beam.PCollection, untrigger: str, gather: str) -> beam.PCollection:
    """Gather all of each key's values at once, whatever trigger the input came with."""
    pairs |= untrigger >> beam.WindowInto(GlobalWindows())
    pairs.is_bounded = True
    return pairs | gather >> beam.GroupByKey()


def _apply_typed(
    source: beam.PCollection, label: str, dofn: beam.DoFn, main: Any, tags: Mapping[str, Any]
) -> list[beam.PCollection]:
    """Apply a DoFn, and return its main and tagged outputs.

    Each gets its type, since Beam would pickle what it cannot infer.
    """
    step = beam.ParDo(dofn).with_output_types(main)
    step.label = "ParDo"  # By default it holds the name of the class.
    outputs = source | label >> step.with_outputs(*tags)
    collections = [outputs[None], *(outputs[tag] for tag in tags)]
    for collection, kind in zip(collections, [main, *tags.values()], strict=True):
        collection.element_type = beam.typehints.typehints.normalize(kind)
        collection.is_bounded = source.is_bounded
    return collections
