"""A user's distance function, handed to the kernels as a C function pointer.

So the kernels are not compiled again for it. Numba compiles the function where it can; otherwise
the kernels call back into Python, which is slower and gives the same answers.
"""

import ctypes
import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from beam_fkc.core.distance import FUNCTION, Gauge
from beam_fkc.core.metrics import Metric, refuse_non_metric

Distance = Callable[[np.ndarray, np.ndarray], float]

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_NOT_A_DISTANCE = "a distance must be a finite number from 0"

#: What a callback raised, by the address of its call's flag: C cannot carry an exception.
_raised: dict[int, BaseException] = {}


class OwnMetric(Metric):
    PREFIX = "the function "

    def __init__(self, function: Distance) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        if (getattr(function, "__module__", None) or "").startswith("scipy.spatial"):
            refuse_non_metric(name)
        super().__init__(self.PREFIX + name, Gauge(FUNCTION))
        self.function = self._distance = function

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnMetric, (self.function,)

    def rounding(self, distance: float, dimensions: int) -> float:
        return distance * 1e-9

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """After a failure the kernel ends on zeros, and its result is thrown away."""
        flag = np.zeros(1, np.int64)
        address = ctypes.cast(_pointer(self._distance)[0], ctypes.c_void_p).value or 0
        result = kernel(Gauge(FUNCTION, 0.0, address, flag.ctypes.data), *arguments)
        if flag[0]:
            failure = ValueError(f"the metric, {self.name}, failed: {_NOT_A_DISTANCE}")
            raise _raised.pop(flag.ctypes.data, failure)
        return result


@functools.cache
def _pointer(function: Distance) -> tuple[Any, Any]:
    """A C function for `call_distance`, and what must stay alive as long as it does."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compiled = _compile(function)
    except Exception:  # Numba has many ways to refuse a function.
        warnings.warn(
            "numba cannot compile the metric, so it runs as Python, which is much slower",
            RuntimeWarning,
            stacklevel=2,
        )
        return _call_back(function), None
    return compiled.ctypes, compiled


def _compile(function: Distance) -> Any:
    if not numba.extending.is_jitted(function) and not inspect.isfunction(function):
        raise TypeError("not a plain function")
    inner = numba.njit(boundscheck=True)(getattr(function, "py_func", function))
    row = numba.types.Array(numba.float64, 1, "C", readonly=True)
    measure = numba.njit(numba.float64(row, row))(lambda a, b: inner(a, b))
    numbers = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.float64(numba.types.CPointer(numba.int64), numbers, numbers, numba.int64))
    def call(flag: Any, a: Any, b: Any, size: int) -> float:
        try:
            distance = measure(numba.carray(a, size), numba.carray(b, size))
        except Exception:
            distance = math.nan
        if 0 <= distance < math.inf:
            return distance
        flag[0] = 1
        return 0.0

    return call


def _call_back(function: Distance) -> Any:
    def call(flag: int, a: int, b: int, size: int) -> float:
        failed = ctypes.c_int64.from_address(flag)
        if failed.value:
            return 0.0
        try:
            rows = (np.frombuffer(ctypes.string_at(row, 8 * size)) for row in (a, b))
            distance = float(function(*rows))
            if not 0 <= distance < math.inf:
                raise ValueError(f"the metric returned {distance}: {_NOT_A_DISTANCE}")
        except BaseException as error:
            failed.value, _raised[flag] = 1, error
            return 0.0
        return distance

    return _CALLBACK(call)
