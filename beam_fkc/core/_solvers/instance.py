"""One coreset with its quotas: the kernels' calls, as the steps that solving is made of."""

from functools import partial
from typing import NamedTuple

import numpy as np

from beam_fkc.core._config import Config
from beam_fkc.core._solvers.bounds import margins, radius_bound
from beam_fkc.core._solvers.jones import fill, jones
from beam_fkc.core._solvers.local_search import polish
from beam_fkc.core._solvers.outliers import robust
from beam_fkc.core._solvers.problem import Problem, distances_from, lay_out
from beam_fkc.core.coreset import Coreset

#: The polish takes this many steps for each center and outlier, or one for each point if fewer.
_STEPS = 14

_ROBUST_RATIO = 29


class Choice(NamedTuple):
    centers: np.ndarray  #: rows of the coreset
    gap: np.ndarray  #: each row's distance from them
    radius: float  #: on the coreset, less its outliers
    bound: float  #: on the whole window, before rounding


class Instance:
    def __init__(self, coreset: Coreset, config: Config, due: np.ndarray) -> None:
        self._config, self._metric, self._cover = config, config.metric, coreset.cover
        coords = self._metric.embed(coreset.points.vectors)
        columns, self.slots = lay_out(self._metric.gauge, coords), config.slots(coreset.points)
        strays = np.zeros(len(coords) if config.outliers else 0, bool)
        self._problem = Problem(coords, columns, self.slots, due, config.outliers, strays)
        self._margin, self._slack = margins(self._cover)

    def start(self) -> tuple[Choice, float]:
        """Centers that have the guarantee, and a bound under the optimum, rounded inward."""
        run, problem = self._metric.run, self._problem
        picks, optimum = run(robust, problem) if problem.spare else run(jones, problem, self._slack)
        if self._config.solver == "chen":
            from beam_fkc.core._solvers.chen import chen  # networkx is slow to import

            picks = chen(partial(run, distances_from, problem), problem.slots, problem.due)
        choice = self.complete(picks)
        if problem.spare and problem.strays[picks].any():
            # A center on a glitch frees a place among the outliers, so the radius may not mind it.
            # Users do: do without, wherever the guarantee is certified all the same.
            sober = self.complete(picks[~problem.strays[picks]])
            if sober.bound <= max(choice.bound, _ROBUST_RATIO * optimum):
                choice = sober
        return choice, max(0.0, optimum - self.rounding(2 * (optimum + self._slack)))

    def complete(self, picks: np.ndarray) -> Choice:
        """These centers as far as the quotas allow, and as many more as are due."""
        centers, gap = self._metric.run(fill, self._problem, picks)
        return Choice(
            centers, *radius_bound(self._metric.gauge, self._cover, gap, self._problem.spare)
        )

    def polish(self, choice: Choice, enough: float = 0.0) -> Choice:
        """A choice whose bound is no larger. The search ends once its `strain` is `enough`."""
        if not choice.bound:
            return choice
        wanted = len(choice.centers) + self._problem.spare
        steps = min(_STEPS * wanted, len(self.slots) + 2 * self._problem.spare) + 16
        arguments = choice.centers, self._margin, choice.bound, steps, enough
        polished = self.complete(self._metric.run(polish, self._problem, *arguments))
        return polished if polished.bound <= choice.bound else choice

    def strain(self, choice: Choice) -> float:
        """What the polish lowers: the radius, with a margin for the points that were dropped."""
        needs, spare = np.sort(choice.gap + self._margin), self._problem.spare
        return float(needs[-1 - spare]) if spare < len(needs) else 0.0

    def rounding(self, distance: float) -> float:
        return self._metric.rounding(distance, self._problem.coords.shape[1])
