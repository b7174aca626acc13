"""What shards cost in radius, and what they gain in throughput."""

import json
import tempfile
from functools import partial
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from common import Data, load, parser, seconds, verdict
from scipy.spatial.distance import cdist

from beam_fkc import FairCenters


def read(path: str) -> pa.Table:
    import pyarrow  # for worker processes, which do not run this file

    return pyarrow.ipc.open_file(path).read_all()


def summaries(data: Data, window: int, every: int, workers: int = 1, **keywords) -> list[dict]:
    """One point a second, so that a row's number is its time."""
    features = [f"f{number}" for number in range(data.X.shape[1])]
    columns = dict(zip(features, data.X.T, strict=True))
    table = pa.table(columns | {"group": data.groups, "time": np.arange(len(data.X))})
    mode = "multi_processing" if workers > 1 else "in_memory"
    options = PipelineOptions([], direct_num_workers=workers, direct_running_mode=mode)
    with tempfile.TemporaryDirectory() as folder:
        with pa.ipc.new_file(f"{folder}/points", table.schema) as file:
            file.write_table(table)
        with beam.Pipeline(FnApiRunner(), options) as job:
            tables = job | beam.Create([f"{folder}/points"]) | beam.Map(read)
            result = tables | FairCenters(
                features=features,
                group="group",
                time="time",
                time_unit="s",
                quotas=data.quotas,
                window=f"{window}s",
                every=f"{every}s",
                **keywords,
            )
            result.summaries | beam.Map(json.dumps) | beam.io.WriteToText(f"{folder}/out")
        lines = [line for p in Path(folder).glob("out*") for line in p.read_text().splitlines()]
    return sorted(map(json.loads, lines), key=lambda summary: summary["window_end"])


def radii(data: Data, shards: int, window: int = 10_000, every: int = 2_000) -> np.ndarray:
    """The true radius of each window."""
    found = []
    for number, summary in enumerate(summaries(data, window, every, shards=shards), 1):
        inside = data.X[max(0, number * every - window) : number * every]
        found.append(cdist(inside, [c["vector"] for c in summary["centers"]]).min(axis=1).max())
    return np.array(found)


def throughput(rows: int) -> None:
    """Points of 24 independent features: the sketch holds them all, and does most work."""
    draw = np.random.default_rng(0)
    X = draw.normal(size=(rows, 24))
    data = Data(X, draw.choice(["a", "b"], rows), {"a": 7, "b": 7})
    one, two = (seconds(partial(summaries, data, rows, rows, workers=2, shards=n)) for n in (1, 2))
    met = "met" if one / two >= 1.5 else "MISSED"
    print(f"{rows} points: {one:.1f} s, and {two:.1f} s with 2 shards, start-up included")
    print(f"throughput with 2 shards: {one / two:.2f} times (target 1.5: {met})")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=170_000, help="for the throughput")
    options = arguments.parse_args()
    for name in ("pickups", "wisdm", "higgs"):
        X, groups, quotas = load(options.data, name)
        data = Data(X[:100_000], groups[:100_000], quotas)
        whole = radii(data, 1)
        for shards in (2, 8):
            ratio = float(np.mean(radii(data, shards) / whole))
            print(
                f"{name}, {shards} shards, radius over unsharded: {verdict(ratio, 1.05)}",
                flush=True,
            )
    throughput(options.rows)


if __name__ == "__main__":
    main()
