"""Quotas that follow the stream: k centers, shared out by each window's own group sizes."""

from collections.abc import Mapping
from dataclasses import dataclass

from beam_fkc._core.points import Group
from beam_fkc._core.quotas import apportion, by_name
from beam_fkc._core.solvers.variant import Retention, Variant
from beam_fkc._options.catalog import SketchOptions
from beam_fkc._options.declare import Options


@dataclass(frozen=True)
class WindowQuotas(Variant):
    k: int

    @classmethod
    def of(cls, options: Options) -> "WindowQuotas | None":
        if not isinstance(options, SketchOptions) or options.quotas is not None:
            return None
        if options.max_points is not None:  # Then `k` alone is the quota of the one group.
            return None
        return cls(options.k_per_window or options.k or 0)

    def retain(self, retention: Retention) -> Retention:
        """Any group might get all the centers."""
        return retention._replace(
            k=self.k, reps_of_every_group=self.k, keeps_names=True, counts_groups=True
        )


def window_quotas(k: int, sizes: Mapping[Group, int]) -> dict[Group, int]:
    """`apportion` for one window. With too many groups, the largest get one each.

    A share that a group cannot fill passes to the largest group that has a point to spare.
    """
    ranked = sorted(sizes, key=lambda name: (-sizes[name], by_name(name)))
    if k < len(sizes):
        chosen = set(ranked[:k])
        return {name: int(name in chosen) for name in sorted(sizes, key=by_name)}
    quotas = apportion(k, sizes)
    for name in ranked:
        for other in ranked if quotas[name] > sizes[name] else ():
            moved = max(0, min(quotas[name] - sizes[name], sizes[other] - quotas[other]))
            quotas[name] -= moved
            quotas[other] += moved
    return quotas
