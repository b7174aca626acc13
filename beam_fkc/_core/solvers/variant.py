"""What a variant of the problem can change. Each is one file, listed in `variants`."""

from collections.abc import Callable
from typing import NamedTuple

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.sampling.sample import WindowSample
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.problem import Solution
from beam_fkc._options.declare import Options


class Retention(NamedTuple):
    """What a sketch must keep for its coresets to serve the solver."""

    k: int  #: a guess is complete with up to this many v-attractors
    reps_any_group: int = 0  #: a cell keeps this many of its newest points, whatever their groups
    reps_of_every_group: int = 0  #: if not 0, a cell keeps this many of a group, and not its quota
    keeps_names: bool = False  #: points of groups with no quota keep the name of their group
    counts_groups: bool = False  #: coresets carry the sizes of the window's groups


class History(NamedTuple):
    """What a revision knows of the query so far, and of the one before it."""

    centers: Coreset | None  #: of the one before
    best: Solution  #: for the radius alone, before any revision
    typical: float | None  #: the query's fraction
    sample: (
        WindowSample | None
    )  #: None if the coreset is the whole window, or the sketch keeps none
    first_point: int  #: the rows before this are fixed places
    prepare: Callable[[Coreset], Instance]  #: the same problem on another coreset


class Variant:
    """Turns options into plain data. The hooks run in this order, and by default change nothing."""

    @classmethod
    def of(cls, options: Options) -> "Variant | None":
        """None unless these options turn it on. Raises ValueError if they conflict."""
        raise NotImplementedError

    def retain(self, retention: Retention) -> Retention:
        return retention

    def extend(self, coreset: Coreset) -> Coreset:
        return coreset

    def constrain(self, instance: Instance) -> Instance:
        return instance

    def revise(
        self, instance: Instance, solution: Solution, history: History
    ) -> tuple[Instance, Solution]:
        return instance, solution
