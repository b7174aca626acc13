"""Decoding and blocking in small bundles, as Dataflow makes them, beside another checkout.

Each checkout has a process of its own, in which Beam's `DoFnRunner` drives the two DoFns as a
worker does. The processes take turns on the same messages, and each one's best turn counts.
"""

import hashlib
import io
import json
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import fastavro
import pandas as pd
from common import DATA_SETS, parser, pickup_schema, verdict

SIZES = (1, 10, 100, 1_000, 20_000)
TARGET_SIZE, TARGET = 10, 1 / 7
BUNDLES, MOST_RECORDS = 200, 100_000  #: in a turn
SCHEMA = pickup_schema(half="int", trip="string")


class Case(NamedTuple):
    fields: dict[str, Any]  #: beside the features and the group
    framing: str = "plain"
    bad_every: int = 0  #: one message in this many is cut short


CASES = {
    "two keys": Case({"time": "time", "key": "half"}),
    "no key, no time field": Case({}),
    "single-object, id, keep": Case(
        {"time": "time", "key": "half", "id": "trip", "keep": ["Base"]}, "single-object"
    ),
    "two keys, 1% bad": Case({"time": "time", "key": "half"}, bad_every=100),
}


def pickups(folder: Path) -> list[tuple[bytes, int]]:
    """Each as a datum and its time in milliseconds, in order of time."""
    table = pd.read_csv(folder / "pickups.csv.gz")
    times = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
    table["time"] = times.dt.as_unit("ms").astype("int64")
    table["half"] = (table.Lat > table.Lat.median()).astype(int)
    table["trip"] = [f"trip-{row}" for row in table.index]
    schema, messages = fastavro.parse_schema(SCHEMA), []
    for record in table.sort_values("time", kind="stable")[:MOST_RECORDS].to_dict("records"):
        fastavro.schemaless_writer(datum := io.BytesIO(), schema, record)
        messages.append((datum.getvalue(), record["time"]))
    return messages


def framed(case: Case, datums: list[tuple[bytes, int]]) -> Iterator[tuple[bytes, int]]:
    header = b""
    if case.framing == "single-object":
        canonical = fastavro.schema.to_parsing_canonical_form(SCHEMA)
        header = b"\xc3\x01" + bytes.fromhex(fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    for number, (datum, millis) in enumerate(datums, 1):
        bad = case.bad_every and number % case.bad_every == 0
        yield header + (datum[:-3] if bad else datum), millis


def dofns(case: Case) -> list[Any]:
    """The decoding and the blocking DoFn, as a worker gets them from the graph."""
    import apache_beam as beam
    from apache_beam.internal import pickler
    from apache_beam.portability.api import beam_runner_api_pb2 as model

    from beam_fkc import FairCenters
    from beam_fkc._records.fields import Fields
    from beam_fkc.io import DecodeAvro

    features, group, quotas = DATA_SETS["pickups"]
    columns = {"features": features, "group": group, **case.fields}
    pipeline = beam.Pipeline("FnApiRunner")
    (
        pipeline
        | beam.Impulse()
        | "Decode" >> DecodeAvro(case.framing, [SCHEMA], fields=Fields(**columns))
        | FairCenters(**columns, quotas=quotas, window="24h", every="1h")
    )
    graph = pipeline.to_runner_api().components
    payloads = {step.unique_name: step.spec.payload for step in graph.transforms.values()}
    return [
        pickler.loads(model.ParDoPayload.FromString(payloads[label]).do_fn.payload)[0]
        for label in ("Decode/Decode", "FairCenters/ToBlocks/ParDo")
    ]


def chained(case: Case, outputs: list[Any]) -> list[Any]:
    """A runner for each DoFn, fused. What the last one gives goes to `outputs`."""
    import apache_beam as beam
    from apache_beam.runners.common import DoFnRunner, Receiver

    class To(Receiver):
        def __init__(self, receive: Callable[[Any], Any]) -> None:
            self._receive = receive

        def receive(self, value: Any) -> None:
            self._receive(value)

    runners: list[Any] = []
    for dofn in reversed(dofns(case)):
        to = To(runners[0].process if runners else outputs.append)
        windowing = beam.Windowing(beam.window.GlobalWindows())
        runners.insert(0, DoFnRunner(dofn, [], {}, [], windowing, {None: to, "rejected": to}))
        runners[0].setup()
    return runners


def turn(case: Case, size: int, messages: list[tuple[bytes, int]]) -> tuple[float, str]:
    """The processor time for a record, and a digest of all the blocks and rejects."""
    from apache_beam.transforms.window import GlobalWindow
    from apache_beam.utils.windowed_value import create

    outputs: list[Any] = []
    decode, to_blocks = chained(case, outputs)
    windows = (GlobalWindow(),)
    values = [create(message, millis * 1000, windows) for message, millis in messages]
    bundles = [values[first : first + size] for first in range(0, len(values), size)]
    for some in (bundles[:1], bundles):  # A worker pays for its first bundle only once.
        outputs.clear()
        start = time.process_time()
        for bundle in some:
            to_blocks.start()
            decode.start()
            for value in bundle:
                decode.process(value)
            decode.finish()
            to_blocks.finish()
    return (time.process_time() - start) / len(values), digest(outputs)


def digest(outputs: list[Any]) -> str:
    from beam_fkc._core.points import Points

    found = []
    for output in outputs:
        value = output.value
        if isinstance(value, tuple):
            points = Points.from_bytes(value[1])
            columns = (points.vectors, points.times, points.ids, points.records)
            groups = [points.names[code] for code in points.groups]
            value = [value[0], groups, *(c if c is None else c.tolist() for c in columns)]
        found.append(json.dumps([value, output.timestamp.micros], sort_keys=True))
    return hashlib.sha256("".join(sorted(found)).encode()).hexdigest()


def use_checkout(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import beam_fkc

    if Path(beam_fkc.__file__).parents[1] != checkout:
        raise SystemExit(f"{checkout} holds no beam_fkc")


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--against", type=Path, required=True, metavar="CHECKOUT")
    flags.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="records in a bundle")
    flags.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES, metavar="NAME")
    flags.add_argument("--turns", type=int, default=5)
    args = flags.parse_args()
    datums, spawn = pickups(args.data), multiprocessing.get_context("spawn")
    checkouts = (args.against.resolve(), Path(__file__).resolve().parents[1])
    workers = [ProcessPoolExecutor(1, spawn, use_checkout, (each,)) for each in checkouts]
    print(f"{'µs a record':<26}{'bundle':>7}{'there':>9}{'here':>9}  ratio")
    for name in args.cases:
        for size in args.sizes:
            work = CASES[name], size, list(framed(CASES[name], datums[: size * BUNDLES]))
            turns = [[w.submit(turn, *work).result() for w in workers] for _ in range(args.turns)]
            if len({found for pair in turns for _, found in pair}) > 1:
                raise SystemExit(f"{name}: the checkouts give different blocks or rejects")
            there, here = (min(times)[0] * 1e6 for times in zip(*turns, strict=True))
            ratio = verdict(here / there, TARGET) if size == TARGET_SIZE else f"{here / there:.3f}"
            print(f"{name:<26}{size:>7,}{there:9.2f}{here:9.2f}  {ratio}", flush=True)
    for worker in workers:
        worker.shutdown()


if __name__ == "__main__":
    main()
