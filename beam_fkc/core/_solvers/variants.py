"""The variants of the problem, in the order in which their hooks run."""

from beam_fkc._options.declare import Options
from beam_fkc.core._solvers.fixed import FixedPlaces
from beam_fkc.core._solvers.outliers import Outliers
from beam_fkc.core._solvers.sticky import Sticky
from beam_fkc.core._solvers.variant import Variant
from beam_fkc.core._solvers.window_quotas import WindowQuotas

_VARIANTS: tuple[type[Variant], ...] = (WindowQuotas, FixedPlaces, Outliers, Sticky)


def variants_of(options: Options) -> list[Variant]:
    """Those that a sketch's options, or a query's, turn on."""
    return [variant for kind in _VARIANTS if (variant := kind.of(options)) is not None]
