"""Outliers: up to z points may stay uncovered, and the radius is within 29 times the optimum."""

import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from beam_fkc._core.distance import bounding_axes, transposed
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.large.isolation import isolated_rows
from beam_fkc._core.solvers.large.solver import LargeSolver
from beam_fkc._core.solvers.problem import Solution
from beam_fkc._core.solvers.small.robust import RATIO, robust
from beam_fkc._core.solvers.small.table import Table
from beam_fkc._core.solvers.variant import Retention, Variant
from beam_fkc._options.catalog import ProblemOptions
from beam_fkc._options.declare import Options


@dataclass(frozen=True)
class Outliers(Variant):
    count: int

    @classmethod
    def of(cls, options: Options) -> "Outliers | None":
        if not (isinstance(options, ProblemOptions) and options.outliers):
            return None
        if options.solver != "jones":
            raise ValueError("outliers have a solver of their own: leave out solver")
        return cls(options.outliers)

    def retain(self, retention: Retention) -> Retention:
        """A cell that has dropped a point still holds more than can all be left out."""
        return retention._replace(
            k=retention.k + self.count, reps_any_group=self.count + 1, keeps_names=True
        )

    def constrain(self, instance: Instance) -> Instance:
        instance = replace(
            instance,
            problem=instance.problem._replace(n_outliers=self.count),
            plan=instance.plan._replace(picked_once=sys.maxsize),
        )
        if isinstance(instance.solver, LargeSolver):
            mask, optimum = isolated_rows(instance.solver, instance.k, self.count)
            initial = partial(_from_the_rest, optimum)
        else:
            picks, optimum, mask = _robust(instance)
            initial = partial(_from_robust, picks, optimum)
        return replace(instance, problem=instance.problem._replace(avoided=mask), initial=initial)


def _robust(instance: Instance) -> tuple[np.ndarray, float, np.ndarray]:
    metric, coords = instance.metric, instance.coords
    table = Table(coords, transposed(coords, bounding_axes(metric.spec, coords)), *instance.problem)
    return robust(metric, table)


def _from_the_rest(optimum: float, instance: Instance) -> tuple[Solution, float]:
    """Solve without the isolated points. That has no guarantee, but it can mostly be certified."""
    solution = instance.complete(instance.solver.jones(instance.problem, instance.slack)[0])
    if solution.radius > RATIO * optimum:
        guaranteed = instance.complete(_robust(instance)[0])
        solution = min(solution, guaranteed, key=lambda each: each.radius)
    return solution, optimum


def _from_robust(picks: np.ndarray, optimum: float, instance: Instance) -> tuple[Solution, float]:
    solution, isolated = instance.complete(picks), instance.problem.avoided[picks]
    if isolated.any():
        # A center on an isolated point lets one more other point be left out, so the radius may
        # not suffer. Users do not want it: do without, if the guarantee is certified all the same.
        without_outliers = instance.complete(picks[~isolated])
        if without_outliers.bound <= max(solution.bound, RATIO * optimum):
            solution = without_outliers
    return solution, optimum
