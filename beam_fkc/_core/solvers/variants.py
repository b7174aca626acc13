"""The variants of the problem, in the order in which their hooks run."""

from beam_fkc._core.solvers.fixed import FixedPlaces
from beam_fkc._core.solvers.outliers import Outliers
from beam_fkc._core.solvers.sticky import Sticky
from beam_fkc._core.solvers.variant import Variant
from beam_fkc._core.solvers.window_quotas import WindowQuotas
from beam_fkc._options.declare import Options

_VARIANTS: tuple[type[Variant], ...] = (WindowQuotas, FixedPlaces, Outliers, Sticky)


def variants_of(options: Options) -> list[Variant]:
    """Those that a sketch's options, or a query's, turn on."""
    return [variant for kind in _VARIANTS if (variant := kind.of(options)) is not None]
