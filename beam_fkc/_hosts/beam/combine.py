"""Define `FairCenterCombineFn`, which summarises records under Beam's own windows and triggers.

Its accumulator is a plain list: the stored form of a `Net`, and then the records that wait to go
into it. Hot-key fan-out does not use a CombineFn's coder, and would pickle a class of our own.
"""

import dataclasses
import reprlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_fkc._core import envelope
from beam_fkc._core.sketch.net import Net
from beam_fkc._errors import DataError, UsageError
from beam_fkc._moved import public
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.outputs import summarise
from beam_fkc._operator.settings import NO_TIME, Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo
from beam_fkc._options.catalog import ColumnOptions, SketchOptions, TransformOptions
from beam_fkc._options.declare import called_as, declared, init_of, refuse_assignment
from beam_fkc._records.few_rows import MAX_ROWS, FewRowsMapper
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import Mapped, map_records, map_table

#: Records wait in an accumulator until there are so many.
_RECORDS_AT_ONCE = 4000

# The stored form has one version. Its parts are the settings' fingerprint, and the net.
_KIND, _VERSION, _WHAT = b"FKCZ", 1, "stored accumulator"

_TABLES = (pa.Table, pa.RecordBatch)

_BY_KEY = "it sees no key, so pair each record with its key and use beam.CombinePerKey"
_NO_LADDER = "its accumulator has no ladder of guesses, and max_points sets its precision"
_BY_BEAM = "windows, clocks and workers are Beam's to set, with beam.WindowInto and its triggers"
#: Why it does not take some of the options of `FairCenters`. For the rest, that is _BY_BEAM.
_REFUSED = {
    "window": _BY_BEAM,
    "key": _BY_KEY,
    "quotas_by_key": "it sees no key, so use one CombineFn for each set of quotas",
    "sticky": "it cannot see the summary before",
    "shards": "use with_hot_key_fanout or with_fanout",
    **dict.fromkeys(["delta", "epsilon", "beta", "compact", "distance_range"], _NO_LADDER),
}
_TAKEN = (
    {*declared(ColumnOptions), *declared(SketchOptions)}
    | {"polish", "effort", "columns", "latitude_first", "vectors"}
) - _REFUSED.keys()

#: Where an option means something else here.
_HELP: dict[str, dict[str, Any]] = {
    "id": {"help": "The column that names a record. One that comes twice counts twice."},
    "time": {"help": "The column of the times that centers show. It has no part in windows."},
    "columns": {"unset": None},
    "dimensions": {"unset": "any, as long as all are the same"},
    "max_points": {
        "help": "The most points that an accumulator may hold.",
        "unset": "4,000, or 20 for each center, fixed place and outlier if that is more",
    },
}

_Options: Any = dataclasses.make_dataclass(
    "CombineOptions",
    [
        (
            f.name,
            f.type,
            dataclasses.field(default=f.default, metadata=f.metadata | _HELP.get(f.name, {})),
        )
        for f in dataclasses.fields(TransformOptions)
        if f.name in _TAKEN
    ],
    kw_only=True,
)


@public
@beam.typehints.with_output_types(dict[str, Any])
class FairCenterCombineFn(beam.CombineFn):
    """Chooses centers that cover the records of one key and window, with a quota for each group.

    It takes the records and the question that `FairCenters` does, and gives a summary with the same
    fields. The key and the window are Beam's, so those fields are None::

        centers = FairCenterCombineFn(features=["lat", "lon"], group="base", quotas={"north": 2})
        trips_by_city | beam.WindowInto(Sessions(600)) | beam.CombinePerKey(centers)

    Its accumulator has a bounded size. Both bounds hold however the runner splits and merges the
    records, but which centers come out may depend on that. A bad record raises `DataError`.
    """

    @init_of(_Options)
    def __init__(self, **options: Any) -> None:
        super().__init__()
        for name in options:
            if name in declared(TransformOptions) and name not in _TAKEN:
                reason = _REFUSED.get(name, _BY_BEAM)
                raise UsageError(f"FairCenterCombineFn takes no {name}: {reason}")
        with called_as("FairCenterCombineFn", _Options):
            _Options(**options)
        checked = TransformOptions(**options, window="all")
        fields = Fields.of(checked)
        if checked.columns is not None:
            fields = fields.expanded(checked.columns)
        elif fields.patterns:
            raise UsageError(
                f"the pattern {fields.patterns[0]!r} needs the names of the columns, and a "
                "CombineFn cannot see its input's schema: give them as columns=, or list them"
            )
        self._settings = Settings.of(checked, fields)
        self._nothing = self._stored(Net(self._settings.config))

    def __setattr__(self, name: str, value: Any) -> None:
        refuse_assignment(self, FairCenterCombineFn, _Options, name)
        super().__setattr__(name, value)

    def create_accumulator(self) -> list[Any]:
        """Return an accumulator of no records."""
        return [self._nothing]

    def add_input(self, accumulator: list[Any], record: Any) -> list[Any]:
        """Add a record, or the rows of an Arrow table."""
        accumulator.append(record)
        if len(accumulator) > _RECORDS_AT_ONCE or isinstance(record, _TABLES):
            return self.compact(accumulator)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[list[Any]]) -> list[Any]:
        """Return an accumulator of all their records. Few of them are in memory at a time."""
        return [self._stored(Net.union(self._settings.config, map(self._net, accumulators)))]

    def compact(self, accumulator: list[Any]) -> list[Any]:
        """Return an accumulator of the same records, in which none waits."""
        return accumulator if len(accumulator) == 1 else [self._stored(self._net(accumulator))]

    def extract_output(self, accumulator: list[Any]) -> dict[str, Any]:
        """Return the summary, and leave the accumulator as it is."""
        net = self._net(accumulator)
        newest = NO_TIME if net.latest is None else times_of(net.latest).item(-1)
        closed = WindowCoreset(WindowInfo(None, net.taken, net.taken, newest), net.coreset())
        return dict(summarise(None, closed, self._settings))

    def get_accumulator_coder(self) -> beam.coders.Coder:
        """Return the coder, whose bytes have a version and a checksum."""
        return _AccumulatorCoder(self)

    def _net(self, accumulator: list[Any]) -> Net:
        """Return the net of all of an accumulator's records."""
        stored, *waiting = accumulator
        net = Net.from_bytes(self._checked(stored), self._settings.config, _WHAT)
        if any(points.times is None for points in net.held):
            raise ValueError(f"the {_WHAT} is damaged: its points have no times")
        for mapped in self._mapped(waiting):
            if mapped.rejected:
                bad = mapped.rejected[0]
                raise DataError(
                    f"FairCenterCombineFn cannot use the record {reprlib.repr(bad['record'])}: "
                    f"{bad['reason']}. Filter such records out, or use FairCenters, which sets "
                    "them aside"
                )
            for _, points in mapped.blocks:
                times = np.full(points.size, NO_TIME) if points.times is None else points.times
                net.feed(points._replace(times=times))
        return net

    def _mapped(self, records: list[Any]) -> Iterator[Mapped]:
        """Turn records into points. Only the last can be a table."""
        fields, metric = self._settings.fields, self._settings.config.metric
        if records and isinstance(records[-1], _TABLES):
            yield from self._mapped(records[:-1])
            yield map_table(records[-1], fields, metric)
        elif records:
            is_few = len(records) <= MAX_ROWS and set(map(type, records)) == {dict}
            few = is_few and self._few.map(records, [NO_TIME] * len(records), None)
            yield few or map_records(records, fields, metric)

    @cached_property
    def _few(self) -> FewRowsMapper:
        return FewRowsMapper(self._settings.fields, self._settings.config.metric)

    def _stored(self, net: Net) -> bytes:
        return envelope.encode(_KIND, _VERSION, [self._settings.fingerprint, net.to_bytes()])

    def _checked(self, stored: bytes) -> memoryview:
        """Return the stored net. Refuse bytes that are damaged, or of another question."""
        _, parts = envelope.decode(_KIND, _VERSION, stored, _WHAT)
        if len(parts) != 2:
            raise ValueError(f"the {_WHAT} is damaged: a part is missing")
        if parts[0] != self._settings.fingerprint:
            now = envelope.load_json(self._settings.fingerprint)
            try:
                then = dict(envelope.load_json(parts[0]))
            except (ValueError, TypeError):
                raise ValueError(f"the {_WHAT} is damaged: its settings are not JSON") from None
            if changes := [
                f"{name} was {then.get(name, 'null')} and is now {now.get(name, 'null')}"
                for name in then | now
                if then.get(name, "null") != now.get(name, "null")
            ]:
                raise ValueError(
                    f"the {_WHAT} was made with other settings: {'; '.join(changes)}. Go back to "
                    "those settings, or start the job without its saved state"
                )
        return parts[1]


class _AccumulatorCoder(beam.coders.Coder):
    """Encodes an accumulator, once the records that wait have gone into it."""

    def __init__(self, combine: FairCenterCombineFn) -> None:
        self._combine = combine

    def encode(self, value: list[Any]) -> bytes:
        return self._combine.compact(value)[0]

    def decode(self, encoded: bytes) -> list[Any]:
        self._combine._checked(encoded)
        return [encoded]
