"""Pick fair exemplars of texts by their embeddings: python pipelines/exemplars.py OUT.jsonl

The texts are names of airports, and the groups their time zones. Fourteen names stand for all of
them. They are shared out by the zones' sizes, and even the smallest zone gives one.
"""

import math
import sys
from pathlib import Path

import apache_beam as beam

from beam_fkc import FairCenters
from beam_fkc.io import ReadRecords, WriteSummaries, read_summaries

NAMES = Path(__file__).with_name("airport-names.avro")


def main(output: str) -> None:
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | ReadRecords(str(NAMES))
            | FairCenters(
                features=["embedding"],
                metric="angular",
                group="zone",
                id="faa",
                keep=["name"],
                k_per_window=14,
                window=None,
            )
        )
        result.summaries | WriteSummaries(output)

    [summary] = read_summaries(output)
    for center in sorted(summary["centers"], key=lambda center: center["group"]):
        print(f"{center['group']:12} {center['id']}  {center['record']['name']}")
    radius, best = (math.degrees(summary[name]) for name in ("radius_bound", "optimum_bound"))
    print(f"All {summary['count']} names are within {radius:.0f} degrees of one of these.")
    print(f"No fair choice gets below {best:.0f}.")


if __name__ == "__main__":
    main(*sys.argv[1:] or ["exemplars.jsonl"])
