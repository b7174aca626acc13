import gzip
import random
from decimal import Decimal
from uuid import UUID

import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.read.opening import split_file
from beam_fkc.io import survey
from tests.io.support import (
    MILLIS,
    PLAIN,
    numbered,
    write_avro,
)
from tests.records.support import column, read

TIMED = Fields(["x"], "g", time="t")


@pytest.mark.usefixtures("decoder")
@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_every_codec_in_many_chunks(tmp_path, codec):
    path = numbered(tmp_path / "in.avro", codec=codec)
    points, _ = read(path, PLAIN, chunk_bytes=150)
    assert [(p["id"], *p["vector"]) for p in points] == [(n, n) for n in range(60)]
    assert survey(path, PLAIN).rows == 60


def test_gzipped(tmp_path):
    path = numbered(tmp_path / "in.avro")
    (tmp_path / "in.avro.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert read(tmp_path / "in.avro.gz", PLAIN) == read(path, PLAIN)


@pytest.mark.usefixtures("decoder")
@pytest.mark.parametrize("time", [["null", MILLIS], [MILLIS, "null"]])
def test_a_null_or_impossible_time_spoils_only_its_row(tmp_path, time):
    rows = [(0, "a", -1), (1, "a", None), (2, "a", 2**60), (3, "a", 5)]
    path = write_avro(tmp_path / "in.avro", {"x": "int", "g": "string", "t": time}, rows)
    points, rejects = read(path, TIMED)
    assert [(p["id"], p["time"]) for p in points] == [(0, -1000), (3, 5000)]
    assert rejects[0]["reason"] == f"{path}, row 1 (counting from 0): t is missing or null"
    assert "row 2" in rejects[1]["reason"]


@pytest.mark.usefixtures("decoder")
def test_fields_are_matched_by_name(tmp_path):
    write_avro(
        tmp_path / "a.avro", {"lat": "double", "lon": "double", "g": "string"}, [(1, 2, "a")]
    )
    types = {"new": ["null", "int", "string"], "lon": "float", "lat": "long", "g": "string"}
    write_avro(tmp_path / "b.avro", types, [("x", 4, 3, "b")])
    points, _ = read(tmp_path / "*.avro", Fields(["lat", "lon"], "g"))
    assert column(points, "vector") == [[1, 2], [3, 4]]


def test_a_union_comes_out_as_the_value_that_went_in(tmp_path):
    values = [None, 7, "7", "null"]
    types = {"x": ["int", "double"], "g": "string", "z": ["null", "int", "string"]}
    path = write_avro(tmp_path / "in.avro", types, [(1.5, "a", z) for z in values])
    points, _ = read(path, Fields(["x"], "g", keep=["z"]))
    assert column(points, "record") == [{"z": z} for z in values]


def test_decimals_enums_uuids_and_maps(tmp_path):
    types = {
        "x": {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2},
        "g": {"type": "enum", "name": "G", "symbols": ["a", "b"]},
        "i": {"type": "string", "logicalType": "uuid"},
        "z": {"type": "map", "values": "G"},
    }
    path = write_avro(
        tmp_path / "in.avro", types, [(Decimal("1.25"), "b", UUID(int=1), {"k": "a"})]
    )
    [point], _ = read(path, Fields(["x"], "g", id="i", keep=["z"]))
    assert (point["vector"], point["group"]) == ([1.25], "b")
    assert (point["id"], point["record"]) == (str(UUID(int=1)), {"z": {"k": "a"}})


def test_a_file_cut_anywhere_but_between_blocks_is_an_error_that_names_it(tmp_path):
    whole = numbered(tmp_path / "whole.avro").read_bytes()
    for size in range(len(whole)):
        if not whole[:size].endswith(whole[-16:]):
            (tmp_path / "cut.avro").write_bytes(whole[:size])
            with pytest.raises(DataError, match=r"cut\.avro: "):
                survey(tmp_path / "cut.avro", PLAIN)


@pytest.mark.parametrize("change", [-2, 2])
def test_a_block_with_a_wrong_count_is_an_error(tmp_path, change):
    data = bytearray(numbered(tmp_path / "in.avro").read_bytes())
    data[data.index(data[-16:]) + 16] += change
    (tmp_path / "in.avro").write_bytes(data)
    with pytest.raises(DataError, match=r"in\.avro: "):
        read(tmp_path / "in.avro", PLAIN)


@pytest.mark.parametrize("codec", ["null", "deflate"])
def test_damage_gives_an_error_or_every_row(tmp_path, codec):
    path = numbered(tmp_path / "in.avro", codec=codec, sync_marker=bytes(range(16)))
    whole, rng = path.read_bytes(), random.Random(0)
    for _ in range(150):
        data = bytearray(whole)
        data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            points, rejects = read(path, PLAIN)
        except (DataError, UsageError):
            continue
        assert len(points) + len(rejects) == 60


def test_a_changed_value_fails_snappys_checksum(tmp_path):
    path = write_avro(
        tmp_path / "in.avro", {"x": "int", "g": "string"}, [(1, "north")], codec="snappy"
    )
    path.write_bytes(path.read_bytes().replace(b"north", b"forth"))
    with pytest.raises(DataError, match="checksum does not match"):
        read(path, PLAIN)


@pytest.mark.usefixtures("decoder")
def test_the_header_may_hold_bytes_that_are_no_text_and_even_the_sync_marker(tmp_path):
    marker, placeholder = bytes(range(200, 216)), "sixteen letters!"
    path = numbered(tmp_path / "in.avro", sync_marker=marker, metadata={"sync": placeholder})
    path.write_bytes(path.read_bytes().replace(placeholder.encode(), marker))
    found, splits = survey(path, PLAIN), split_file(str(path), 200)
    tables = [table for split in splits for table in found.tables_of(str(path), split)]
    assert (found.rows, len(splits) > 1) == (60, True)
    assert [x for table in tables for x in table["x"].to_pylist()] == list(range(60))


@pytest.mark.usefixtures("decoder")
def test_times_before_1970_need_their_unit(tmp_path):
    times = [-619_524_000_000, -619_506_000_000, -655_531_200_000]
    path = write_avro(tmp_path / "in.avro", {"x": "int", "t": "long"}, enumerate(times))
    points, _ = read(path, Fields(["x"], time="t", time_unit="ms"))
    assert column(points, "time") == [1000 * each for each in times]
    with pytest.raises(UsageError, match="--time-unit"):
        survey(path, Fields(["x"], time="t"))
