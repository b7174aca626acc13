"""The command on real data: held to a brute-force oracle, and to the example program."""

import gzip
import runpy
from itertools import islice
from pathlib import Path

import pandas as pd
import pytest

PIPELINES = Path(__file__).parents[2] / "pipelines"
PICKUPS = {"features": ["Lat", "Lon"], "group": "Base", "time": "Date/Time"}
COVERTYPE = {"features": [f"f{n}" for n in range(54)], "group": "cover"}
WISDM = {"features": ["x", "y", "z"], "group": "activity"}


@pytest.mark.parametrize(
    ("name", "rows", "columns", "window", "every"),
    [
        ("pickups", (None, 16), PICKUPS, 86_400, 3_600),
        ("pickups", (None, 40), PICKUPS | {"key": "Base"}, 86_400, 43_200),
        ("covertype", (14_500, 1), COVERTYPE, 10_000, 2_000),
        ("wisdm", (60_000, 1), WISDM, 10_000, 2_500),
    ],
    ids=["pickups", "pickups by key", "covertype", "wisdm"],
)
def test_the_oracle_accepts_every_summary(
    command, lines, shared, name, rows, columns, window, every
):
    with gzip.open(shared / "data" / f"{name}.csv.gz") as file:
        sample = next(file) + b"".join(islice(file, 0, *rows))  # Up to a row, and by a step.
    Path("in.csv.gz").write_bytes(gzip.compress(sample, 1))
    named = columns | {"features": ",".join(columns["features"])}
    flags = " ".join(f"--{flag} {column}" for flag, column in named.items())
    unit = "s" if "time" in columns else "pts"
    spans = f"--window {window}{unit} --every {every}{unit}"
    assert command(f"run in.csv.gz {flags} --k 14 {spans} --output out.jsonl").errors == []

    summaries = lines("out.jsonl")
    quotas = summaries[0]["quotas"]
    assert sum(quotas.values()) == 14
    table = pd.read_csv("in.csv.gz", dtype=str, keep_default_na=False)
    if "time" in columns:
        table["Date/Time"] = pd.to_datetime(table["Date/Time"], format="%m/%d/%Y %H:%M:%S")
    audit = runpy.run_path(str(shared / "oracle.py"))["audit"]
    ratio = audit(
        table, summaries, quotas=quotas, window=window, every=every, **columns, baselines=8
    )
    assert ratio < 1.1


def test_the_demo_and_the_example_program_agree(command, lines, capfd):
    recipe = (PIPELINES.parent / "Makefile").read_text().replace("\\\n", "")
    demo = recipe.partition("$(BIN)/beam-fkc ")[2].partition("\n")[0]
    Path("pipelines").symlink_to(PIPELINES)
    assert command(demo).errors == []
    runpy.run_path("pipelines/flights.py")["main"]("program.jsonl")
    summaries = lines("out/flights.jsonl")
    assert lines("program.jsonl") == summaries
    assert sum(summary["count"] for summary in summaries) == 4 * 26_398

    runpy.run_path("pipelines/show_flights.py")["main"]("out/flights.jsonl")
    rows = [line.split() for line in capfd.readouterr().out.splitlines() if line.endswith(" min")]
    assert [row[0] for row in rows] == ["EWR", "EWR", "JFK", "JFK", "LGA", "LGA"] * 2
