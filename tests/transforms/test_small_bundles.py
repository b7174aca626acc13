"""A small bundle takes a shorter way to the same blocks and rejects. BEAM_FKC_FUZZ runs more."""

import json
import math
import random
from collections import Counter
from contextlib import ExitStack
from decimal import Decimal
from typing import NamedTuple
from unittest.mock import patch

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.internal import pickler
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_fkc import FairCenters, Fields
from beam_fkc._core.points import Points
from beam_fkc._formats.messages.decoding import JsonDecoder, avro_decoder_factory
from beam_fkc._formats.messages.framing import single_object_header
from beam_fkc._hosts.beam.dofns import ToBlocks
from beam_fkc._records.few_rows import FewRows, FewRowsMapper
from beam_fkc.io import DecodeAvro
from beam_fkc.io.decoding import Decode
from tests.io.support import DECIMAL, ENUM, UUID_FIXED, array, record
from tests.io.test_avro_fuzz import SCALE, damaged, encoded
from tests.transforms.support import pipeline

NOW = 1_700_000_000


class Kind(NamedTuple):
    """A field's Avro type, values that it usually has, and rare ones."""

    avro: object
    usual: list
    rare: list


def timestamp(name, ticks):
    edges = [315_532_800 * ticks - 1, 4_133_980_800 * ticks - 1, -1, 2**63 - 1, -(2**63)]
    return Kind({"type": "long", "logicalType": name}, [NOW * ticks, NOW * ticks + 999], edges)


NUMBERS = [
    Kind("double", [0.1, 1.5, -73.9], [0.0, -0.0, 91.0, 1e150, 2e150, math.nan, math.inf]),
    Kind("float", [0.1, 2.0], [3e38, math.nan]),
    Kind("int", [1, -7], [0, 2**31 - 1]),
    Kind(["null", "long"], [3, 64], [None, 2**53 + 1, -(2**63)]),
    Kind(["null", "int", "double"], [1, 2.5], [None]),
    Kind(["long", "float"], [1, 2.5], [2**62 + 1]),
]
ARRAYS = [
    Kind(array("float"), [[0.1, 2.0], [3.0, 4.5]], [[], [1.0], [0.0, 0.0], [1.0, math.nan]]),
    Kind(["null", array(["null", "int", "double"])], [[1, 2.5]], [None, [None, 1], [1, 2, 3]]),
]
NAMES = [
    Kind("string", ["a", "b", "é", "\U0001f600", "\uffff", "a/\\"], ["", " ", "7", "n" * 16_385]),
    Kind(["null", "string"], ["a", '"'], [None, "\0"]),
    Kind("long", [2, 10, -1], [2**63 - 1]),
    Kind(["int", "long"], [1, 2**40], [0]),
]
TIMES = [
    timestamp("timestamp-millis", 10**3),
    timestamp("timestamp-nanos", 10**9),
    timestamp("local-timestamp-micros", 10**6),
    Kind({"type": "int", "logicalType": "date"}, [19_000], [-1, 2**31 - 1]),
    Kind(["null", "long"], [NOW, NOW + 1], [None, 5, NOW * 1000, 4_133_980_799, 4_133_980_800]),
    Kind("long", [NOW * 10**9 + 999], [4_133_980_800 * 10**9 - 1, 315_532_800 * 10**9 - 1]),
    Kind("double", [NOW + 0.5], [math.nan, 1.0]),
    Kind("string", ["2024-05-01T08:00:00Z", "2024-05-01 08:00"], ["2024-03-31 02:30", "1/2/24"]),
]
OTHERS = [
    Kind("boolean", [True, False], [True]),
    Kind("bytes", [b"a", b"1.5"], [b"\xff", b""]),
    Kind("null", [None], [None]),
    Kind(DECIMAL, [Decimal("1.25")], [Decimal("-0.01")]),
    Kind({"type": "map", "values": ["long", "bytes"]}, [{"k": 5}], [{}, {"k": b"a", "l": 1}]),
    Kind(array(TIMES[0].avro), [[NOW]], [[]]),
]
NAMED = [Kind(ENUM, ["a", "b"], ["a"]), Kind(UUID_FIXED, [bytes(16), b"a" * 16], [b"\xff" * 16])]
ANY = [*NUMBERS, *ARRAYS, *NAMES, *TIMES, *OTHERS]
UNTYPED = [None, True, "", "1.5", "\ud800", 2**64, 10**400, 1.0, [1, True], [[1]], {"a": [1.0]}]


class Job:
    """Random fields and options, and random elements for them."""

    def __init__(self, rng, framing):
        self.rng, self.framing = rng, framing
        roles = {"x": NUMBERS, "y": NUMBERS, "v": ARRAYS, "t": TIMES, "more": ANY}
        roles |= dict.fromkeys(("g", "h", "k", "i"), NAMES)
        self.kinds = {n: rng.choice(ANY if rng.random() < 0.04 else k) for n, k in roles.items()}
        self.kinds[rng.choice(["g", "i", "more", "spare"])] = rng.choice(NAMED)
        inner = {name: self.kinds[name].avro for name in ("x", "y")}
        self.schema = record(
            **{name: kind.avro for name, kind in self.kinds.items()},
            p=["null", record("Inner", **inner)],
        )
        time = rng.choice([{}, {}, {}, {"time_unit": "s"}, {"timezone": "Europe/Rome"}])
        self.fields = Fields(
            features=rng.choice([("x", "y"), ("x", "y"), ("p.x", "y"), ("x",), ("v",)]),
            group=rng.choice(["g", "g", ("g", "h")]),
            key=rng.choice([None, "k"]),
            id=rng.choice([None, "i"]),
            keep=rng.choice([(), (), ("more",), ("p", "v", "g"), ("x",)]),
            **rng.choice([{}, {"time": "t", **time}, {"time": "t", **time}]),
        )
        self.decoded = rng.choice([self.fields, self.fields, None])
        metric = rng.choice(["euclidean", "euclidean", "angular", "haversine"])
        scale = {"x": 1e10} if metric == "euclidean" and self.fields.features[0] == "x" else None
        options = {"metric": metric, "scale": scale, "latitude_first": metric == "haversine"}
        self.settings = FairCenters(
            **self.fields.keywords, **options, k_per_window=1, window=None
        ).settings

    def element(self):
        rng = self.rng
        row = {name: rng.choice(kind.usual) for name, kind in self.kinds.items()}
        name, odd = rng.choice(list(row)), rng.random() < 0.3
        if odd:
            untyped = UNTYPED if self.framing in ("json", "dicts") else []
            row[name] = rng.choice(self.kinds[name].rare * 3 + untyped)
        row["p"] = None if rng.random() < 0.03 else {"x": row["x"], "y": row["y"]}
        if self.framing == "dicts":
            return row
        if self.framing == "json":
            message = json.dumps(row, default=str).encode()
        else:
            header = b"" if self.framing == "plain" else single_object_header(self.schema)
            message = header + encoded(self.schema, row)
        if odd or rng.random() < 0.85:
            return message
        return rng.choice([*[damaged(message, rng)] * 6, b"\0\0\0\0\1" + message, b"", None])

    def decoder(self):
        if self.framing in ("json", "dicts"):
            return JsonDecoder(self.fields)
        return avro_decoder_factory(self.framing, [self.schema], None, None, self.decoded)()

    def run(self, bundles):
        """For each bundle, its blocks and rejects, each with its timestamp."""
        decode, to_blocks = Decode(self.decoder), ToBlocks(self.settings)
        decode.gives_few_rows = True
        decode.setup()
        found = []
        for bundle in bundles:
            if self.framing != "dicts":
                bundle = [(each.value, each.timestamp) for each in through(decode, bundle)]
            outputs = (e.value if hasattr(e, "tag") else e for e in through(to_blocks, bundle))
            found.append([(each.value, each.timestamp) for each in outputs])
        return found


def through(dofn, bundle):
    dofn.start_bundle()
    made = [each for element in bundle for each in dofn.process(*element)]
    return [*made, *dofn.finish_bundle()]


def fates(outputs):
    """Each point and each reject as text, whatever the blocks."""
    for value, _ in outputs:
        if isinstance(value, dict):
            yield json.dumps(value)
            continue
        points = Points.from_bytes(value[1])
        for row in range(points.size):
            one = points.take(slice(row, row + 1))
            columns = [c if c is None else c.tolist() for c in (one.vectors, *one[3:])]
            yield json.dumps([value[0], one.names[one.groups[0]], columns])


def without_short_ways():
    stack = ExitStack()
    for module in ("io.decoding", "_formats.avro.datums", "_hosts.beam.dofns"):
        stack.enter_context(patch(f"beam_fkc.{module}.MAX_ROWS", 0))
    return stack


@pytest.mark.parametrize("framing", ["plain", "single-object", "json", "dicts"])
@pytest.mark.sweep
def test_the_size_of_a_bundle_changes_nothing(framing, monkeypatch):
    taken, short_way = Counter(), FewRowsMapper.map

    def counted(*arguments):
        mapped = short_way(*arguments)
        taken[mapped is not None] += 1
        return mapped

    monkeypatch.setattr(FewRowsMapper, "map", counted)
    for seed in range(20 * SCALE):
        job = Job(rng := random.Random(f"{framing} {seed}"), framing)
        times = [*(Timestamp(NOW + second) for second in range(30)), MIN_TIMESTAMP]
        sizes = rng.choices([1, 1, 2, 3, 5], k=8)
        bundles = [[(job.element(), rng.choice(times)) for _ in range(size)] for size in sizes]
        small = job.run(bundles)
        with without_short_ways():
            assert small == job.run(bundles), seed
            [large] = job.run([[element for bundle in bundles for element in bundle]])
        assert sorted(fate for each in small for fate in fates(each)) == sorted(fates(large)), seed
    assert taken[True] > 30 * SCALE
    assert taken[False] > 10 * SCALE


def test_with_many_groups_each_key_lists_its_own():
    settings = FairCenters(features=["x"], group="g", key="k", k_per_window=1, window=None).settings
    bundle = [({"x": 0.1, "g": n, "k": n % 2}, Timestamp(NOW)) for n in range(100)]
    blocks = [Points.from_bytes(each.value[1]) for each in through(ToBlocks(settings), bundle)]
    assert [len(block.names) for block in blocks] == [50, 50]


SCHEMA = record(x="double", g="string")
CENTERS = {"features": ["x"], "group": "g", "quotas": {"a": 1}, "window": None}


def decode_step():
    return DecodeAvro("plain", [SCHEMA])


@pytest.mark.parametrize(
    ("readers", "kind"),
    [
        ("", pa.Table),
        ("centers", FewRows),
        ("centers centers", FewRows),
        ("centers map", pa.Table),
        ("map centers", pa.Table),
        ("centers flatten", pa.Table),
        ("centers side", pa.Table),
    ],
)
def test_any_other_reader_gets_tables(readers, kind):
    job = pipeline()
    start = job | beam.Impulse()
    tables = start | "Decode" >> decode_step()
    for number, reader in enumerate(readers.split()):
        source, step = {
            "centers": (tables, FairCenters(**CENTERS)),
            "map": (tables, beam.Map(len)),
            "flatten": ((tables,), beam.Flatten()),
            "side": (start, beam.Map(max, beam.pvalue.AsList(tables))),
        }[reader]
        source | str(number) >> step
    steps = job.to_runner_api().components.transforms.values()
    [payload] = [step.spec.payload for step in steps if step.unique_name == "Decode/Decode"]
    dofn = pickler.loads(model.ParDoPayload.FromString(payload).do_fn.payload)[0]
    dofn.setup()
    [output] = through(dofn, [(encoded(SCHEMA, {"x": 0.1, "g": "a"}), Timestamp(NOW))])
    assert type(output.value) is kind
    coder = beam.coders.registry.get_coder(pa.Table)  # A runner need not fuse the two steps.
    assert coder.decode(coder.encode(output.value))["x"].to_pylist() == [0.1]
    assert coder.estimate_size(output.value) > 0
