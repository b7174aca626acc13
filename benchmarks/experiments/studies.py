"""The paper's four studies: which algorithms run on which streams, at which settings."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pandas as pd

from benchmarks.experiments.measure import Row, Trial
from benchmarks.experiments.streams import Stream, blobs, rotated

#: The window study also times updates in blocks of this size, as if a query followed each.
OFTEN = 1000


@dataclass(frozen=True)
class Plan:
    """The paper's settings. Windows under 10,000 are added, to find where the sketch pays."""

    window: int = 10_000
    windows: tuple[int, ...] = (1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000)
    deltas: tuple[float, ...] = (0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4)
    blob_dimensions: tuple[int, ...] = tuple(range(2, 11))
    rotated_dimensions: tuple[int, ...] = (3, 6, 9, 12, 15)
    synthetic_rows: int = 50_000
    count: int = 200  #: windows that a figure is the mean of
    chen_count: int = 10
    chen_window: int = 50_000  #: Chen runs on no larger window


def run(streams: list[Stream], plan: Plan) -> pd.DataFrame:
    """One row for each study, stream, setting and algorithm."""
    _warm_up()
    streams = [stream for stream in streams if _fits(stream, plan.window)]
    studies = {
        "delta": _by_delta(streams, plan),
        "window": _by_window(streams, plan),
        "blobs": _by_dimension((blobs(d, plan.synthetic_rows) for d in plan.blob_dimensions), plan),
        "rotated": _by_dimension(_rotations(streams, plan), plan),
    }
    rows = []
    for study, results in studies.items():
        _note(f"running the {study} study")
        rows += [{"study": study} | row for row in results]
    return pd.DataFrame(rows)


def _warm_up() -> None:
    """Compile or load everything, so that no clock counts it."""
    trial = Trial(blobs(2, 400), 200, 2)
    list(_sketches(trial, [0.5]))
    trial.whole_window("chen", 1, 1)


def _by_delta(streams: list[Stream], plan: Plan) -> Iterator[Row]:
    for stream in streams:
        trial = Trial(stream, plan.window, plan.count)
        yield from _baselines(trial, plan)
        yield from _sketches(trial, plan.deltas)


def _by_window(streams: list[Stream], plan: Plan) -> Iterator[Row]:
    for stream in streams:
        for window in plan.windows:
            if len(stream.X) < window + plan.count:
                _note(f"{stream.name} is too short for windows from {window:,}")
                break
            trial = Trial(stream, window, plan.count)
            yield from _baselines(trial, plan)
            oblivious, *others = _sketches(trial, [0.5])
            yield oblivious | {"update_often_us": trial.update_us(OFTEN, delta=0.5)}
            yield from others


def _by_dimension(streams: Iterable[Stream], plan: Plan) -> Iterator[Row]:
    for stream in streams:
        trial = Trial(stream, plan.window, plan.count)
        yield trial.whole_window("jones", plan.count, _polished_count(trial))
        yield from _sketches(trial, [0.5, 2])


def _rotations(streams: list[Stream], plan: Plan) -> Iterator[Stream]:
    source = next((stream for stream in streams if stream.X.shape[1] == 3), None)
    if source is None:
        _note("nothing to rotate: that takes PHONES or wisdm")
        return
    for dimensions in plan.rotated_dimensions:
        yield rotated(source, dimensions, plan.synthetic_rows)


def _baselines(trial: Trial, plan: Plan) -> Iterator[Row]:
    yield trial.whole_window("jones", plan.count, _polished_count(trial))
    if trial.window <= plan.chen_window:
        yield trial.whole_window("chen", plan.chen_count)


def _polished_count(trial: Trial) -> int:
    """Polishing a whole window is slow, so larger windows get fewer turns."""
    return max(5, 200_000 // trial.window)


def _sketches(trial: Trial, deltas: Iterable[float]) -> Iterator[Row]:
    for delta in deltas:
        yield trial.sketch("oblivious", delta=delta)
        yield trial.sketch("known range", delta=delta, distance_range=trial.stream.distance_range)
    yield trial.sketch("compact", compact=True)


def _fits(stream: Stream, window: int) -> bool:
    if len(stream.X) < window:
        _note(f"leaving out {stream.name}: its {len(stream.X):,} rows do not fill a window")
    return len(stream.X) >= window


def _note(text: str) -> None:
    print(text, file=sys.stderr)
