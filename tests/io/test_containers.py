"""Compressed files, archives, and JSON that is not one object on each line."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.read import content as unpacking
from beam_fkc._formats.read import opening
from beam_fkc._formats.text import csv_file, json_file
from beam_fkc.io import survey
from tests.io.support import PLAIN, numbered
from tests.records.support import column, read

FRAME = pd.DataFrame({"x": range(60), "g": ["a"] * 60})
CSV = FRAME.to_csv(index=False).encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


STREAMS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}
PACKERS = STREAMS | {"zip": lambda data: zipped({"data": data})}


def xs(path):
    found, rejects = read(path, PLAIN)
    assert rejects == []
    return [point["vector"][0] for point in found]


@pytest.mark.parametrize("codec", PACKERS)
def test_every_format_in_every_container(write, tmp_path, codec):
    as_json = FRAME.to_json(orient="records").encode()
    for content in (CSV, as_json, FRAME.to_parquet(), numbered(tmp_path / "a").read_bytes()):
        assert xs(write(PACKERS[codec](content))) == list(range(60))


@pytest.mark.parametrize("codec", PACKERS)
def test_a_file_is_not_unpacked_just_to_count_its_rows(write, tmp_path, codec):
    plain = numbered(tmp_path / "a").read_bytes()
    assert survey(write(plain, "in.gz"), PLAIN).rows == 60
    assert survey(write(PACKERS[codec](plain)), PLAIN).rows is None


@pytest.mark.parametrize("codec", STREAMS)
def test_joined_streams_are_all_read_and_a_damaged_one_is_an_error(write, codec):
    first, second = STREAMS[codec](CSV), STREAMS[codec](b"60,a\n")
    assert xs(write(first + second)) == list(range(61))
    with pytest.raises(DataError, match=f"in: the {codec} file is cut short or damaged"):
        xs(write(first + b"?" + second[1:]))


@pytest.mark.parametrize("codec", PACKERS)
def test_a_file_that_is_cut_short_is_an_error(write, codec):
    whole = PACKERS[codec](CSV)
    for size in (12, len(whole) // 2, len(whole) - 1):
        with pytest.raises(DataError, match=f"in: the {codec} file is cut short or damaged"):
            xs(write(whole[:size]))


@pytest.mark.parametrize(
    ("start", "filler", "message"),
    [
        (b"x,g\n1,", b"a", "a row is over 1 MB"),
        (b'x,g\n1,"', b"\\", "a row is over 1 MB"),
        (b"", b"\n", "hold no header line"),
        (b'{"x": "', b"a", "a line is over 1 MB"),
        (b'[{"x": ', b"[", "an element of the JSON array is over 1 MB"),
        (b"PAR1", b"\0", "unpacks to over 1 MB and 1,000 times its size"),
    ],
)
def test_a_gigabyte_is_refused_at_the_limit(write, monkeypatch, start, filler, message):
    for module in (csv_file, json_file):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1 << 20)
    monkeypatch.setattr(opening, "MAX_UNPACKED_BYTES", 1 << 20)
    pack = STREAMS["zstd"]
    with pytest.raises(DataError, match=message):
        xs(write(pack(start + filler * (1 << 20)) + pack(filler * (16 << 20)) * (1 << 6)))


def test_xz_streams_may_have_padding_between_them(write):
    assert xs(write(lzma.compress(CSV, preset=0) + bytes(4) + STREAMS["xz"](b"60,a\n"))) == [
        *range(61)
    ]


def test_xz_may_not_take_any_memory_it_asks_for(write, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_XZ_BYTES", 1 << 20)
    with pytest.raises(DataError, match="xz would take over 1 MB"):
        xs(write(lzma.compress(CSV, preset=3)))


def test_nor_may_zstd(write):
    window_of_256_mb = b"\x28\xb5\x2f\xfd\x00\x90"
    with pytest.raises(DataError, match="window is over the limit of 128 MB"):
        xs(write(window_of_256_mb + b"\x21\0\0x\n1\n"))


def test_a_zip_from_a_mac_names_what_is_skipped(write):
    litter = {"d/": b"", "__MACOSX/d/._a.csv": b"\0\5", "d/.DS_Store": b"\0", "README.txt": b"Hi"}
    path = write(zipped(litter | {"d/a.csv.gz": gzip.compress(CSV)}))
    assert xs(path) == list(range(60))
    assert survey(path, PLAIN).notes == [
        "in: skipped in the archive, as not data: '__MACOSX/d/._a.csv', 'd/.DS_Store', 'README.txt'"
    ]


def saved(save):
    save(out := io.BytesIO())
    return out.getvalue()


def tar(out):
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


REFUSED = {
    r"2 files that may be data \('a.csv', 'b.csv'\)": zipped({"a.csv": CSV, "b.csv": CSV}),
    "no data file": zipped({}),
    "no .xlsx: save": zipped({"[Content_Types].xml": b"<", "xl/workbook.bin": b"<"}),
    "another method": zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2),
    "inside another": gzip.compress(zipped({"a.csv": CSV})),
    "more than 2 times": gzip.compress(gzip.compress(gzip.compress(CSV))),
    "a tar archive": saved(tar),
    "a pickle": saved(FRAME.to_pickle),
    "spread over lines.*pandas": FRAME.to_json(indent=2),
    "orient='columns' or 'index'": FRAME.set_axis([f"r{n}" for n in range(60)]).to_json(),
    "a dict of columns": json.dumps(FRAME.to_dict("list")),
    **{
        f"orient='{orient}' writes.*orient='records'": FRAME.to_json(orient=orient)
        for orient in ("columns", "index", "split", "table", "values")
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(write, message):
    with pytest.raises(UsageError, match=message):
        xs(write(REFUSED[message]))


def test_one_nested_record_is_no_table(write):
    path = write('{"from": {"x": 1, "y": 2}, "to": {"x": 3, "y": 4}}\n')
    assert column(read(path, Fields(["from.x", "to.x"]))[0], "vector") == [[1, 3]]


@pytest.mark.parametrize("piece", [1, 7, 1 << 20])
@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_is_split_in_the_right_places(write, monkeypatch, piece, indent):
    monkeypatch.setattr(json_file, "_PIECE_BYTES", piece)
    monkeypatch.setattr(json_file, "_SAMPLE_BYTES", 10)
    rng = random.Random(piece)
    notes = [["".join(rng.choices('a"\\,[]{}é\n', k=rng.randrange(6)))] for _ in range(30)]
    records = [{"x": n, "note": note} for n, note in enumerate(notes)]
    path = write(json.dumps([*records, 5], indent=indent, ensure_ascii=False).encode("utf-8-sig"))
    found, [reject] = read(path, Fields(["x"], keep=["note"]), 100)
    assert [(p["id"], p["record"]["note"]) for p in found] == list(enumerate(notes))
    assert "row 30 (counting from 0): the line is JSON, but not an object" in reject["reason"]


@pytest.mark.parametrize("tail", ['\n[{"x": 2, "g": "a"}]', "]"])
def test_nothing_after_an_array_is_dropped_unseen(write, tail):
    with pytest.raises(DataError, match="the JSON array is followed by"):
        xs(write('[{"x": 1, "g": "a"}]' + tail))
