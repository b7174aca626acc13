"""Order the chosen centers so that each first few are a good cover, and measure each first few.

The order is found backward: the center that would be missed the least goes last, and so on. That
is judged on a sample of the points, called witnesses. The radii are then measured on all of them.
"""

import numpy as np

from beam_fkc._core.geometry.spaces import Pickable, Space
from beam_fkc._core.solve.problem import Problem, Solution

#: So many centers are ordered backward. Any others follow them farthest first.
_MOST_BACKWARD = 1024

#: The witnesses are about so many points at most, and the farthest point of each cluster.
_SAMPLE = 2048

#: For a better spread over the groups, a center may go that is missed so many times the least.
_SPREAD = 1.1


def rank(
    space: Space, problem: Problem, solution: Solution, centers: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each center's rank from 1, and the radius of the first one, the first two and so on.

    `centers` and the fixed `places` are the rows of the solution. The places serve from the start.
    """
    if not len(centers):
        return np.empty(0, np.int64), np.empty(0)
    order = centers.copy()
    if len(centers) > _MOST_BACKWARD:
        order = _farthest_first(space, centers, places)
    # The solution's outliers have no say in the order.
    covered = (problem.needs_cover & (solution.min_dist <= solution.radius))[space.rows]
    if covered.any():
        head = order[:_MOST_BACKWARD]
        witnesses = _witnesses(space, covered, np.concatenate([head, places]))
        reduced = np.stack([witnesses.cover(c).min_dist for c in (*head[:, None], places)], axis=1)
        distances = np.where(reduced < np.inf, space.metric.from_rdists(reduced), np.inf)
        head[:] = head[_backward(distances, _values(problem, head))]
    ranks = np.empty(len(space.rows), np.int64)
    ranks[order] = np.arange(1, len(order) + 1)
    return ranks[centers], space.metric.from_rdists(_radii(space, problem, order, places))


def _farthest_first(space: Space, centers: np.ndarray, places: np.ndarray) -> np.ndarray:
    is_center = np.zeros(len(space.rows), bool)
    is_center[centers] = True
    among = space.subset(np.flatnonzero(is_center[space.rows]))
    pickable = Pickable.of_any_group(is_center)
    return among.traverse(among.cover(places), pickable, len(places), len(centers))[0]


def _witnesses(space: Space, covered: np.ndarray, serving: np.ndarray) -> Space:
    """Return a sample of the `covered` positions, with the farthest one of each cluster."""
    positions = np.flatnonzero(covered)
    if len(positions) > _SAMPLE:
        coverage, reach = space.cover(serving), np.zeros(len(serving))
        distances, owners = coverage.min_dist[positions], coverage.owner[positions]
        np.maximum.at(reach, owners, distances)
        farthest = np.flatnonzero(distances == reach[owners])
        farthest = farthest[np.unique(owners[farthest], return_index=True)[1]]
        sample = np.random.default_rng(0).choice(len(positions), _SAMPLE, replace=False)
        positions = positions[np.union1d(farthest, sample)]
    return space.subset(positions)


def _values(problem: Problem, centers: np.ndarray) -> np.ndarray:
    """Return, by [center, attribute], a number for the center's group or value."""
    groups = problem.group_index[centers]
    if problem.balance is None:
        return groups[:, None]
    values = problem.balance.values[groups]
    return values + np.arange(values.shape[1]) * (len(problem.balance.lows) + 1)


def _backward(distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Order the centers by dropping, again and again, the one that is missed the least.

    `distances` goes by [witness, center], and is used up. Its last column is for the fixed places.
    A center's *loss* is the farthest that one of its witnesses would have to go without it.
    """
    count, rows = len(values), np.arange(len(distances))[:, None]
    nearest = np.argpartition(distances, 1, axis=1)[:, :2]
    two = distances[rows, nearest]
    whole = np.bincount(values.ravel())
    left, order, is_left = whole.copy(), np.empty(count, np.int64), np.ones(count, bool)
    for place in reversed(range(count)):
        losses = np.zeros(count + 1)
        np.maximum.at(losses, nearest[:, 0], two[:, 1])
        cheap = np.flatnonzero(is_left)
        cheap = cheap[losses[cheap] <= _SPREAD * losses[cheap].min()]
        # The groups keep their shares as far as they can, and each keeps its last center longest.
        plenty = ((left[values[cheap]] - 1) / whole[values[cheap]]).sum(axis=1)
        sizes = np.bincount(nearest[:, 0], minlength=count)[cheap]
        order[place] = dropped = cheap[np.lexsort((sizes, losses[cheap], -plenty))[0]]
        is_left[dropped], distances[:, dropped] = False, np.inf
        left[values[dropped]] -= 1
        moved = np.flatnonzero((nearest[:, 0] == dropped) | (nearest[:, 1] == dropped))
        nearest[moved] = np.argpartition(distances[moved], 1, axis=1)[:, :2]
        two[moved] = distances[rows[moved], nearest[moved]]
    return order


def _radii(space: Space, problem: Problem, order: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the reduced radius of each first few of the centers, by bisection.

    Between two ranks, only the points count that the first rank leaves past the second one's
    radius. Those soon become few, so this takes about as long as a few passes over all the points.
    """
    radii = np.full(len(order) + 1, np.inf)
    radii[-1] = problem.radius(space.cover(np.concatenate([order, places])).min_dist, space.rows)
    to_places = np.where(problem.needs_cover[space.rows], space.cover(places).min_dist, 0.0)
    spans = [(0, len(order), space, to_places)]
    while spans:
        low, high, points, distances = spans.pop()
        if high - low < 2:
            continue
        far = np.flatnonzero(distances > radii[high])
        if radii[low] == radii[high] or not len(far):
            radii[low + 1 : high] = radii[high]
            continue
        if len(far) < len(distances):
            points, distances = points.subset(far), distances[far]
        middle = (low + high) // 2
        nearer = np.minimum(distances, points.cover(order[low:middle]).min_dist)
        radii[middle] = max(problem.radius(nearer, points.rows), radii[high])
        spans += (low, middle, points, distances), (middle, high, points, nearer)
    return radii[1:]
