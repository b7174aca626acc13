"""The stored form: old files keep opening, and damaged bytes never reach a kernel."""

import math
import os
import re
import warnings
from collections import Counter
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from beam_fkc import FairCenterSketch
from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Ineligible, Points
from tests import oracle
from tests.core.brute import assert_answers, assert_covered, assert_promises

GOLDEN = Path(__file__).parents[1] / "golden"
QUOTAS = {"a": 2, "b": 1}


def spiral(size):
    """The stream of the golden sketch: 300 rows by `update_many`, then 5 by `update`; window 24."""
    turn = np.arange(size)
    X = np.column_stack([turn * 7 % 31, turn * turn % 17]) * 1.5 ** (turn % 5)[:, None]
    return X, np.array(list("aabac"))[turn * 3 % 7 % 5]


def test_version_1_opens_whole_and_goes_on():
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v1.bin").read_bytes())
    X, groups = spiral(330)
    for end in range(305, 330):
        summary = sketch.query()
        assert_promises(summary, X, groups, np.arange(end - 24, end), QUOTAS, 13.5)
        assert all(center.timestamp == center.id / 4 for center in summary.centers)
        sketch.update(X[end], groups[end], end / 4)


def test_version_1_with_outliers_and_group_sizes_opens_whole():
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v1-following.bin").read_bytes())
    X, groups = spiral(305)
    summary = sketch.query()
    assert summary.quotas == oracle.shares(4, Counter(groups[-24:].tolist()))
    assert all(c.group == groups[c.id] and c.id > 280 for c in summary.centers + summary.outliers)
    assert (summary.assign(X[-24:])[1] > summary.radius_bound).sum() == len(summary.outliers) == 2


def test_version_2_opens_thinned_and_goes_on():
    """The same stream, under max_points=12."""
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v2.bin").read_bytes())
    X, groups = spiral(330)
    for end in range(305, 330):
        summary = sketch.query()
        assert summary.thinned
        assert sketch.num_retained <= 12
        assert_promises(summary, X, groups, np.arange(end - 24, end), QUOTAS, math.inf)
        assert all(center.timestamp == center.id / 4 for center in summary.centers)
        sketch.update(X[end], groups[end], end / 4)


def test_a_thinned_coreset_of_version_2_opens_whole():
    """It is that of the golden sketch of version 2."""
    data, (X, _) = (GOLDEN / "coreset-v2.bin").read_bytes(), spiral(305)
    coreset = Coreset.from_bytes(data)
    assert (coreset.thinned, coreset.since, coreset.to_bytes()) == (True, 281, data)
    assert_covered(coreset, X, np.arange(281, 305))


def test_version_3_opens_with_its_question_and_its_sample():
    """The same stream, with every fifth point ineligible."""
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v3.bin").read_bytes())
    quotas, options = {"a": (0, 2), "b": (1, 2)}, {"fixed": np.array([[3.0, 4.0]]), "outliers": 1}
    assert (sketch.quotas, sketch.k, sketch.typical) == (quotas, 3, 0.25)
    (X, groups), eligible = spiral(315), np.arange(315) % 5 > 0
    for end in range(305, 315):
        summary, rows = sketch.query(), np.arange(end - 24, end)
        assert summary.cluster_size_error == 0
        assert_answers(summary, X, groups, eligible, rows, quotas, 3, options, 74 * 1.25)
        sketch.update(X[end], groups[end], end / 4, eligible=eligible[end])


def test_a_coreset_of_version_3_opens_with_its_sample():
    """It is that of the golden sketch of version 3."""
    data = (GOLDEN / "coreset-v3.bin").read_bytes()
    coreset = Coreset.from_bytes(data)
    assert (coreset.thinned, coreset.sample.population, coreset.to_bytes()) == (False, 24, data)
    assert coreset.sample.points.ids.tolist() == list(range(281, 305))
    assert_covered(coreset, spiral(305)[0], np.arange(281, 305))


@pytest.mark.parametrize(("version", "x"), [(3, 0.1), (4, 0.5)])
def test_points_of_versions_3_and_4_say_which_are_ineligible(version, x):
    data = (GOLDEN / f"points-v{version}.bin").read_bytes()
    points = Points.from_bytes(data)
    assert [points.names[code] for code in points.groups] == ["a", Ineligible(7), 7]
    assert (points.vectors.tolist(), points.to_bytes()) == ([[x], [1.0], [2.0]], data)


@pytest.mark.parametrize(
    ("column", "row", "value"),
    [
        ("ages", 0, -1),
        ("ages", 1, 0),
        ("until", 0, 0),
        ("until", 0, 10**6),
        ("radii", 0, math.nan),
        ("radii", 0, math.inf),
        ("radii", 0, -0.5),
    ],
)
def test_a_reservoir_that_cannot_be_is_refused(column, row, value):
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v2.bin").read_bytes())
    getattr(sketch._state.window.reservoir, column)[row] = value
    with pytest.raises(ValueError, match="stored sketch is damaged"):
        FairCenterSketch.from_bytes(sketch.to_bytes())


def test_every_cut_and_every_flipped_byte_is_refused():
    data = (GOLDEN / "sketch-v1.bin").read_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(ValueError, match="stored sketch"):
                FairCenterSketch.from_bytes(damaged)


def test_a_newer_version_says_to_upgrade():
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        FairCenterSketch.from_bytes(envelope.encode(b"FKCS", 99, []))


def mutated(rng, data):
    """Damage one part, at any depth, and seal it again so that the checksum cannot notice."""
    kind = data[:4]
    version, views = envelope.decode(kind, 99, data, "value")
    parts = list(map(bytes, views))
    at = rng.integers(len(parts))
    part = bytearray(parts[at])
    if part.startswith(b"FKC") and rng.random() < 0.9:
        part = mutated(rng, parts[at])
    elif not part or rng.random() < 0.15:
        part = rng.choice([part[: rng.integers(len(part) + 1)].hex(), (part * 2).hex(), "00" * 8])
        part = bytes.fromhex(part)
    elif part[:1] in b"[{":
        tokens = list(re.finditer(rb'-?[\d.]+|"\w*"|null|true|false', part))
        token = tokens[rng.integers(len(tokens))]
        values = [
            b"0",
            b"-1",
            b"1",
            b"7",
            b"1e999",
            b"0.011",
            b"null",
            b"true",
            b"[]",
            b'"a"',
            b"{}",
        ]
        part[token.start() : token.end()] = values[rng.integers(len(values))]
    else:
        place = rng.integers(len(part)) // 4 * 4
        word = rng.choice([0, 1, 2, 3, 5, 23, 24, -1, -2, 2**31 - 1, -(2**31), 0x7FF00000])
        part[place : place + 4] = int(word).to_bytes(4, "little", signed=True)
    parts[at] = bytes(part)
    return envelope.encode(kind, version, parts[: len(parts) - (rng.random() < 0.02)])


def assert_well_formed(sketch):
    """Damage that no check can see may change the answer, but not its shape."""
    summary, window = sketch.query(), sketch._settled()
    others = window.reservoir, window.runs
    held = filter(None, [window.recent.pool, *(part and part.points for part in others)])
    vectors = {tuple(vector) for points in held for vector in points.vectors.tolist()}
    assert {point.vector for point in summary.centers + summary.outliers} <= vectors
    given = Counter(center.group for center in summary.centers)
    assert given + Counter(summary.shortfall) == +Counter(summary.quotas)
    assert summary.radius_bound >= 0 <= summary.optimum_bound
    assert FairCenterSketch.from_bytes(sketch.to_bytes()).query() == summary


@pytest.mark.slow
def test_fuzzed_bytes_are_refused_or_harmless():
    """For a long run, set FUZZ_CASES. `make test-bounds` runs it with bounds checks on."""
    X, groups = spiral(340)
    seeds = []
    variants = [{}, {"compact": True}, {"distance_range": (1, 200)}, {"metric": "chebyshev"}]
    variants += [{"max_points": 12}, {"max_points": 9, "outliers": 1}]
    variants += [{"typical": 0.2, "fixed": [[3, 4]]}, {"cluster_sizes": True, "max_points": 20}]
    for keywords in [*variants, {"outliers": 2}, {"quotas": None, "k_per_window": 3}]:
        for window in (24, timedelta(seconds=6)):
            sketch = FairCenterSketch(**{"quotas": QUOTAS, "window": window, **keywords})
            sketch.update_many(X[:300], groups[:300], np.arange(300) / 4)
            sketch.update(X[300], groups[300], 75, "last")
            seeds.append(sketch.to_bytes())
    outcomes = Counter()
    for case in range(int(os.environ.get("FUZZ_CASES", 3000))):
        data = mutated(np.random.default_rng(case), seeds[case % len(seeds)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                sketch = FairCenterSketch.from_bytes(data)
            except ValueError:
                outcomes["refused"] += 1
                continue
            assert_well_formed(sketch)
            if sketch._last()[1] is not None and sketch._last()[1] <= 80_000_000:
                sketch.update_many(X[301:], groups[301:], np.full(39, 80))
                assert_well_formed(sketch)
            outcomes["read"] += 1
    assert outcomes["refused"] > outcomes["read"] / 2 > 0


#: These vectors are stored as float32, since that loses nothing.
VECTORS = np.array([[0.1, -0.0], [3e38, 1e-45], [-7, 2**24]], np.float32).astype(float)
POINTS = Points(VECTORS, np.array([0, 1, 0], np.int32), ("a", 7), np.arange(3), np.arange(5, 8))


def test_points_of_version_2_open_whole_and_are_what_we_write():
    read = Points.from_bytes((GOLDEN / "points-v2.bin").read_bytes())
    assert read.vectors.tobytes() == VECTORS.tobytes()
    assert [list(column) for column in read[1:5]] == [[0, 1, 0], ["a", 7], [0, 1, 2], [5, 6, 7]]
    assert POINTS.to_bytes() == (GOLDEN / "points-v2.bin").read_bytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("number", [0.1, 2.0**24 + 1, 1e39, 1e-46])
def test_one_number_that_float32_lacks_keeps_all_in_float64(row, number):
    vectors = VECTORS.copy()
    vectors[row, 1] = number
    data = POINTS._replace(vectors=vectors).to_bytes()
    assert len(data) == len(POINTS.to_bytes()) + 4 * vectors.size
    assert Points.from_bytes(data).vectors.tobytes() == vectors.tobytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last", ["0000807f", "0000c07f", "0100807f", "", "00", "00" * 8])
def test_vectors_that_are_not_finite_or_of_the_wrong_length_are_refused(last):
    parts = list(
        map(bytes, envelope.decode(b"FKCP", 2, (GOLDEN / "points-v2.bin").read_bytes(), "value")[1])
    )
    parts[1] = parts[1][:-4] + bytes.fromhex(last)
    with pytest.raises(ValueError, match="damaged"):
        Points.from_bytes(envelope.encode(b"FKCP", 2, parts))
