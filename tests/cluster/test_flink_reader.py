"""What savepoints hold of the packed reader: the names of its steps, and its offsets."""

import subprocess
from pathlib import Path

import apache_beam as beam
import pytest

from beam_fkc.io import ReadKafka
from beam_fkc.io.java_services import DEFAULT_FLINK, jars_for

GOLDEN = Path(__file__).parents[1] / "golden"
PROGRAM = """
package beamfkc;
class Show {
  public static void main(String[] args) {
    Share share = Share.decode(args[0]);
    System.out.println(share.encode());
    System.out.println(share.places.get(9).offset + " " + share.takes(13) + " " + share.takes(14));
  }
}
"""
NEVER = 2**50
FROM_V1 = f"2 trips.v1 1 4 - 1=120,-1,{NEVER} 5=0,-1,{NEVER} 9=4294967296,-1,{NEVER}"


@pytest.mark.parametrize(("version", "again", "takes"), [(1, FROM_V1, "false"), (2, None, "true")])
def test_stored_offsets_open(tmp_path, version, again, takes):
    (source := tmp_path / "Show.java").write_text(PROGRAM)
    stored = (GOLDEN / f"share-v{version}.txt").read_text().strip()
    path = ["-cp", f"{tmp_path}:{jars_for(DEFAULT_FLINK).own}"]
    subprocess.run(["javac", "-proc:none", *path, "-d", tmp_path, source], check=True)
    shown = subprocess.check_output(["java", *path, "beamfkc.Show", stored], text=True)
    assert shown.splitlines() == [again or stored, f"4294967296 true {takes}"]


def test_the_names_of_its_steps_are_fixed():
    """With no expansion service at hand, so it starts one, as it would for Dataflow."""
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    pipeline | "Read" >> ReadKafka("kafka://localhost:1/any")
    collections = pipeline.to_runner_api().components.pcollections.values()
    assert sorted(each.unique_name for each in collections) == [
        "10Read/Packs.output",
        "Read/Packs/List/ParMultiDo(ListShares).output",
        "Read/Packs/Start.out",
    ]
