import numpy as np
import pytest

from beam_fkc._core.points import Points, objects
from beam_fkc._operator.blocks import in_order


def rows(points):
    ids = [None] * points.size if points.ids is None else points.ids.tolist()
    groups = [points.names[code] for code in points.groups]
    vectors = map(tuple, points.vectors.tolist())
    return list(zip(points.times.tolist(), ids, vectors, groups, points.records, strict=True))


@pytest.mark.parametrize("pool", [None, [9, 10, -1], ["9", "10", ""], [10, 9, "9", None]])
@pytest.mark.parametrize("seed", range(5))
def test_order_is_time_then_id_then_content_and_only_identified_copies_go(pool, seed):
    random, size = np.random.default_rng(seed), 400
    ids = pool and objects(pool)[random.integers(len(pool), size=size)]
    points = Points(
        random.integers(-2, 2, (size, 2)) / 2,
        random.integers(2, size=size).astype(np.int32),
        ("b", "a"),
        random.integers(-1, 2, size),
        ids.astype(np.int64) if pool == [9, 10, -1] else ids,
        objects(["{}", '{"n":1}'])[random.integers(2, size=size)],
    )
    kept = [r for r in rows(points) if r[1] is None] + [
        *{r for r in rows(points) if r[1] is not None}
    ]
    kept.sort(
        key=lambda r: (
            r[0],
            r[1] is not None,
            isinstance(r[1], str),
            r[1] or "" if isinstance(r[1], str) else r[1] or 0,
            r[2:],
        )
    )
    assert rows(in_order(points)) == kept


def test_the_sign_of_zero_does_not_depend_on_arrival():
    for zeros in ([0.0, -0.0], [-0.0, 0.0]):
        points = Points(np.array([zeros]).T.copy(), np.zeros(2, np.int32), ("a",), np.zeros(2, int))
        assert np.signbit(in_order(points).vectors[:, 0]).tolist() == [True, False]
