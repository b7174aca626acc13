"""The paper's lemmas, held against its transcription and the fast sketch on the same streams."""

import itertools
from collections import Counter, defaultdict
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch, solve
from beam_fkc._core.sketch.ladder import EXPIRED
from tests.core.brute import GROUPS, SHAPES, cuts, optimum, stream
from tests.core.paper import CompactPaper, Paper

SEEDS = 8
ROUNDING = 1 + 1e-9
QUOTAS = [{"a": 1}, {"a": 2}, {"a": 1, "b": 1}, {"a": 1, "b": 2, "c": 0}, {"a": 3, "c": 1}]


class Case(NamedTuple):
    X: np.ndarray
    groups: np.ndarray
    quotas: dict
    window: int
    delta: float
    beta: float
    calls: list
    distances: np.ndarray
    colours: list  #: the groups, with all that have no quota as one

    @property
    def k(self):
        return sum(self.quotas.values())

    @property
    def span(self):
        apart = self.distances[self.distances > 0]
        return (apart.min(), apart.max()) if len(apart) else (1.0, 1.0)

    def keep(self, colour):
        return self.quotas.get(colour, 1)


class State(NamedTuple):
    """One guess of either implementation. Points are rows of the stream."""

    gamma: float
    v_attractors: list
    attractors: list
    cells: list  #: the representatives of each
    v_reps: set | None = None  #: the fast sketch has none
    born: int = 0  #: c-attractors before this row were inherited from another guess

    @property
    def reps(self):
        return sorted(itertools.chain(*self.cells))

    @property
    def held(self):
        return {*self.v_attractors, *self.attractors, *self.reps, *(self.v_reps or ())}


class Snapshot(NamedTuple):
    end: int
    guesses: list
    gamma_hat: float
    coreset: list
    centers: list


def case_of(X, groups, quotas, window, delta, beta, calls):
    colours = [group if quotas.get(group) else None for group in groups.tolist()]
    return Case(X, groups, quotas, window, delta, beta, calls, cdist(X, X), colours)


@cache
def seeded(shape, seed):
    rng = np.random.default_rng([seed, SHAPES.index(shape), 3])
    X, groups = stream(rng, shape, 40, int(rng.choice([1, 2, 3, 7])))
    quotas, window = QUOTAS[rng.integers(len(QUOTAS))], int(rng.integers(2, 17))
    delta, beta = float(rng.choice([0.02, 0.5, 2, 4])), float(rng.choice([0.5, 1, 2, 9]))
    return case_of(X, groups, quotas, window, delta, beta, list(cuts(rng, len(X))))


def run_paper(case, compact=False):
    kind, d = CompactPaper if compact else Paper, case.distances.item
    paper = kind(d, case.colours, case.quotas, case.window, case.delta, case.beta, *case.span)

    def algorithm(points):
        rows = sorted(points)
        if not case.quotas.keys() & set(case.groups[rows]):
            return []
        summary = solve(case.X[rows], case.groups[rows], case.quotas, polish=False)
        return [rows[center.id] for center in summary.centers]

    def state(g):
        cells = [sorted(cell) for cell in paper.cells(g).values()]
        return State(g.gamma, sorted(g.AV), sorted(g.A), cells, None if compact else g.RV)

    for start, end in case.calls:
        for p in range(start, end):
            paper.update(p)
        chosen, centers = paper.query(algorithm)
        guesses = [state(g) for g in paper.guesses]
        yield Snapshot(end, guesses, chosen.gamma, state(chosen).reps, centers)


def read_ladder(window):
    ladder, ids = window._ladder, window.pool.ids
    for guess, (begin, end) in enumerate(itertools.pairwise(ladder.starts.tolist())):
        v_attractors, attractors, reps = (
            array[a:b]
            for array, a, b in zip(
                (ladder.v_attractors, ladder.c_attractors, ladder.reps), begin, end, strict=True
            )
        )
        cells = defaultdict(list)
        for cell, row in zip(reps["cell"].tolist(), ids[reps["row"]].tolist(), strict=True):
            cells[cell].append(row)
        gamma = (1 + window.config.options.beta) ** (ladder.lowest + guess - 1) if guess else 0.0
        attractors = ids[attractors[attractors != EXPIRED]].tolist()
        yield State(gamma, ids[v_attractors].tolist(), attractors, list(cells.values()))


def run_sketch(case, compact=False, known_range=False):
    keywords = {"compact": True} if compact else {"delta": case.delta}
    span = case.span if known_range else None
    sketch = FairCenterSketch(
        case.quotas, case.window, beta=case.beta, distance_range=span, **keywords
    )
    born, taken = {}, 0
    for start, end in case.calls:
        if end - start == 1 and start % 3 == 0:
            sketch.update(case.X[start], case.groups[start])
        else:
            sketch.update_many(case.X[start:end], case.groups[start:end])
        window = sketch._settled().recent
        guesses = list(read_ladder(window))
        if not known_range:
            guesses = [g._replace(born=born.get(g.gamma, taken)) for g in guesses]
        if not sketch._state.buffer:  # Otherwise points are waiting, and will go in afresh.
            born, taken = {g.gamma: g.born for g in guesses}, end
        assert set(window.pool.ids.tolist()) == set().union(*(g.held for g in guesses))
        chosen = next(g for g in guesses if len(g.v_attractors) <= case.k)
        coreset = window.coreset().points.ids.tolist()
        assert set(coreset) == {*chosen.reps, *chosen.attractors}
        centers = [center.id for center in sketch.query(polish=False).centers]
        yield Snapshot(end, guesses, chosen.gamma, coreset, centers)


def assert_separated(case, points, least, born=0):
    for older, newer in itertools.combinations(points, 2):
        assert newer < born or case.distances[older, newer] * ROUNDING > least, "separation"


def assert_covered(case, rows, points, reach, lemma):
    assert case.distances[rows][:, points].min(axis=1).max() <= reach * ROUNDING, lemma


def assert_counts(case, guess, compact):
    """Fact 1, and the size that Corollary 2 draws from it."""
    assert len(guess.v_attractors) <= case.k + 1, "Fact 1"
    assert len(guess.v_reps or ()) <= 2 * (case.k + 1), "Fact 1"
    for cell in guess.cells:
        sizes = Counter(case.colours[row] for row in cell)
        assert all(size <= case.keep(colour) for colour, size in sizes.items()), "independence"
    if compact:
        assert len(guess.cells) <= 2 * (case.k + 1), "Fact 1"
        assert len(guess.held) <= compact_size(case.k), "Corollary 2"


def compact_size(k):
    """k + 1 v-attractors, and 2(k + 1) cells of k points with a quota and one without."""
    return (k + 1) + 2 * (k + 1) ** 2


def assert_maximal(case, guess, rows):
    """By Lemma 3, a point is dropped only for a full list of newer ones of its colour and cell."""
    reach = case.delta * guess.gamma * ROUNDING
    for row in set(rows).difference(guess.reps):
        colour, near = case.colours[row], (case.distances[row] <= reach).tolist()
        assert any(
            sum(q > row and near[q] and case.colours[q] == colour for q in cell)
            == case.keep(colour)
            for cell in guess.cells
        ), "Lemma 3"


def assert_fair_copies(case, rows, coreset, reach):
    """C2. Colours do not interact, so it is enough to match each largest choice of each one."""
    for colour, quota in case.quotas.items():
        members, copies = ([p for p in ps if case.colours[p] == colour] for ps in (rows, coreset))
        far = case.distances[members][:, copies] > reach * ROUNDING
        size = min(quota, len(members))
        assert len(copies) >= size, "C2"
        for choice in itertools.combinations(far, size) if size else ():
            costs = np.array(choice)
            assert not costs[linear_sum_assignment(costs)].any(), "C2"


def check_guess(case, guess, window, compact):
    assert guess.held <= set(window), "expiry"
    assert_counts(case, guess, compact)
    assert_separated(case, guess.v_attractors, 2 * guess.gamma)
    assert_separated(case, guess.attractors, case.delta * guess.gamma / 2, guess.born)
    horizon = guess.v_attractors[0] if len(guess.v_attractors) > case.k else window[0]
    assert min(guess.held) >= horizon, "Cleanup"
    rows = [row for row in window if row >= horizon]
    if guess.v_reps is not None:
        assert_covered(case, rows, list(guess.v_reps), 4 * guess.gamma, "Lemma 1a")
    assert_covered(case, rows, guess.reps, case.delta * guess.gamma, "Lemma 1b")
    assert_maximal(case, guess, rows)


def check_query(case, snapshot, window):
    _, guesses, gamma_hat, coreset, centers = snapshot
    reach = case.delta * gamma_hat
    assert_covered(case, window, coreset, reach, "C1")
    assert_fair_copies(case, window, coreset, reach)
    sizes = Counter(case.groups[window].tolist())
    assert set(centers) <= set(coreset)
    assert Counter(case.groups[list(set(centers))].tolist()) == Counter(case.quotas) & sizes
    if not centers:
        return
    best = optimum(case.distances[window][:, window], case.groups[window], case.quotas)
    within = optimum(case.distances[coreset][:, window], case.groups[coreset], case.quotas)
    assert within <= (best + 2 * reach) * ROUNDING, "P1"
    assert_covered(case, window, centers, 3 * best + 7 * reach, "Theorem 1")
    if best == 0 and guesses[0].gamma > 0:
        # The paper's ladder ends near dmin, so its proof does not reach an optimum of 0.
        assert gamma_hat == guesses[0].gamma, "the lowest guess"
        return
    assert gamma_hat <= (1 + case.beta) * best * ROUNDING, "the guess is too high"
    assert_covered(
        case, window, centers, (3 + 7 * case.delta * (1 + case.beta)) * best, "Theorem 1"
    )


def check(case, run, compact):
    case = case._replace(delta=4.0) if compact else case
    for snapshot in run(case, compact):
        window = list(range(max(0, snapshot.end - case.window), snapshot.end))
        for guess in snapshot.guesses:
            check_guess(case, guess, window, compact)
        check_query(case, snapshot, window)


RUNS = {"paper": run_paper, "sketch": run_sketch, "range": partial(run_sketch, known_range=True)}


@pytest.mark.filterwarnings("error:the points have distances outside")
@pytest.mark.parametrize("compact", [False, True], ids=["full", "compact"])
@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_lemmas(shape, run, compact):
    for seed in range(SEEDS):
        check(seeded(shape, seed), RUNS[run], compact)


def most_held(run, dimensions, compact):
    rng = np.random.default_rng(dimensions)
    X, groups = rng.normal(size=(300, dimensions)), rng.choice(GROUPS, 300)
    calls = [(start, start + 30) for start in range(0, 300, 30)]
    case = case_of(X, groups, {"a": 1, "b": 1}, 120, 0.5, 1.0, calls)
    return max(len(guess.held) for snapshot in run(case, compact) for guess in snapshot.guesses)


@pytest.mark.parametrize("run", RUNS)
def test_only_a_compact_guess_is_small_in_every_dimension(run):
    for dimensions in (1, 4, 16, 200):
        assert most_held(RUNS[run], dimensions, compact=True) <= compact_size(2)
    assert most_held(RUNS[run], 200, compact=False) > 4 * compact_size(2)
