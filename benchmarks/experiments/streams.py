"""The streams of the experiments: real ones read from a folder, and the paper's synthetic ones."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from beam_fkc._core.quotas import apportion
from benchmarks.common import DATA_SETS, load

K = 14


@dataclass(frozen=True)
class Stream:
    name: str
    X: np.ndarray = field(repr=False)
    groups: np.ndarray = field(repr=False)  #: integers, the form that costs `solve` the least
    quotas: dict[int, int]

    @cached_property
    def distance_range(self) -> tuple[float, float]:
        """The least distance between distinct points, and at most twice the greatest."""
        distinct = np.unique(self.X, axis=0)
        tree = KDTree(distinct)
        # A first estimate prunes the full search, which is slow in many dimensions without it.
        near = tree.query(distinct[:1000], k=2)[0][:, 1].min()
        least = min(near, tree.query(distinct, k=2, distance_upper_bound=near)[0][:, 1].min())
        reach = np.linalg.norm(distinct - distinct.mean(axis=0), axis=1).max()
        return float(least), float(2 * reach)


class Layout(NamedTuple):
    """A file as UCI publishes it, and the sample whose place it takes."""

    file: str
    header: bool
    features: list[str] | list[int]
    group: str | int
    sample: str


UCI = {
    "PHONES": Layout("Phones_accelerometer.csv", True, ["x", "y", "z"], "gt", "wisdm"),
    "HIGGS": Layout("HIGGS.csv", False, list(range(22, 29)), 0, "higgs"),
    "COVTYPE": Layout("covtype.data", False, list(range(54)), 54, "covertype"),
}


def read_streams(folder: Path, rows: int) -> list[Stream]:
    """The first `rows` points of each data set in `folder`. A UCI file replaces its sample."""
    streams, samples = [], dict.fromkeys(DATA_SETS)
    for name, layout in UCI.items():
        paths = [folder / f"{layout.file}{ending}" for ending in ("", ".gz")]
        if path := next(filter(Path.exists, paths), None):
            streams.append(_read_uci(name, path, layout, rows))
            del samples[layout.sample]
    for name in samples:
        if (folder / f"{name}.csv.gz").exists():
            X, groups, quotas = load(folder, name)
            codes, names = pd.factorize(groups[:rows], sort=True)
            by_code = {code: quotas[group] for code, group in enumerate(names)}
            streams.append(Stream(name, X[:rows], codes, by_code))
    return streams


def _read_uci(name: str, path: Path, layout: Layout, rows: int) -> Stream:
    try:
        table = pd.read_csv(
            path,
            header=0 if layout.header else None,
            usecols=[*layout.features, layout.group],
            nrows=rows,
            keep_default_na=False,  # One group of PHONES is the word "null".
        )
        X = table[layout.features].to_numpy(float).copy("C")
    except (ValueError, OSError, EOFError) as error:
        raise SystemExit(f"{path} is not laid out as UCI's {name}: {error}") from None
    codes, _ = pd.factorize(table[layout.group], sort=True)
    return Stream(name, X, codes, apportion(K, dict(enumerate(np.bincount(codes).tolist()))))


def blobs(dimensions: int, rows: int) -> Stream:
    """21 Gaussians of deviation 2 in 7 colors. The paper does not say where the means lie."""
    rng = np.random.default_rng(dimensions)
    means = rng.uniform(-10, 10, (21, dimensions))
    X = rng.normal(means[rng.integers(21, size=rows)], 2)
    return Stream("blobs", X, rng.integers(7, size=rows), dict.fromkeys(range(7), 3))


def rotated(stream: Stream, dimensions: int, rows: int) -> Stream:
    """The start of `stream`, padded with zeros and turned at random: no distance changes."""
    rng = np.random.default_rng(dimensions)
    turn, _ = np.linalg.qr(rng.normal(size=(dimensions, dimensions)))
    # Repeated points must stay equal to the last bit, so each location is turned only once.
    distinct, place = np.unique(stream.X[:rows], axis=0, return_inverse=True)
    X = (distinct @ turn[: distinct.shape[1]])[place.ravel()]
    return Stream("rotated", X, stream.groups[:rows], stream.quotas)
