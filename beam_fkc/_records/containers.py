"""Gets plain values out of other libraries' containers, without importing those libraries.

They are the tables of pandas, polars and Arrow, SciPy's sparse matrices, masked arrays, PyTorch's
tensors, and the arrays of narrow floats that ml_dtypes adds to NumPy.
"""

import math
import sys
from typing import Any

import numpy as np

from beam_fkc._limits import MAX_DIMENSIONS

_PLAIN_ROWS = {list, tuple, np.ndarray}
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}
_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}


def is_table(X: Any) -> bool:
    """Say whether `X` is a table, as those of pandas, polars and Arrow are."""
    return hasattr(type(X), "columns")


def column_labels(X: Any) -> list[Any] | None:
    """Return the labels of a table's columns, or None if `X` is no table."""
    if not is_table(X):
        return None
    return list(X.column_names if _is_arrow_table(X) else X.columns)


def unpacked(X: Any) -> Any:
    """Return `X` as an array with NaN for all that is missing, or as rows if it makes none.

    Nothing is checked: the caller must refuse what is no table of numbers.
    """
    if isinstance(X, list | tuple):
        X = X if set(map(type, X)) <= _PLAIN_ROWS else list(map(plain_row, X))
    elif type(X) is not np.ndarray:
        X = _dense(X)
    try:
        array = np.asarray(X)
    except ValueError:
        return X
    array = _widened(array)
    if array.dtype.kind in "US":  # One text among numbers would make text of them all.
        return X
    if array.dtype != object or not array.size or array.ndim not in (1, 2):
        return array
    if array.size == len(array) and not isinstance(X, list | tuple):
        cells = array.reshape(-1).tolist()
        if any(map(_is_vector, cells)):
            return unpacked(cells)
    if array.ndim == 1 or set(map(type, array.flat)) <= _PLAIN_NUMBERS:
        return array
    return np.frompyfunc(lambda value: math.nan if is_missing(value) else value, 1, 1)(array)


def plain_row(row: Any) -> Any:
    """Return one row as a plain sequence. That of a matrix is otherwise a matrix too."""
    if hasattr(type(row), "as_py"):  # one of Arrow's scalars
        return row.as_py()
    is_matrix = is_sparse(row) or isinstance(row, np.matrix)
    row = _dense(row)
    return np.asarray(row)[0] if is_matrix and row.shape[:-1] == (1,) else row


def decoded(column: Any) -> Any:
    """Return a column without Arrow's dictionary, which would hand NumPy a value for a null."""
    kind: Any = getattr(column, "type", None)
    return column.cast(kind.value_type) if hasattr(kind, "index_type") else column


def is_missing(value: Any) -> bool:
    """Say whether a value is None, NaN, NaT, pandas' NA or NumPy's `masked`."""
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(value != value)
    return type(value).__name__ in _MISSING_TYPES


def is_masked(values: Any) -> bool:
    """Say whether this is a masked array, without the slow import of `numpy.ma`."""
    return (module := sys.modules.get("numpy.ma")) is not None and module.isMaskedArray(values)


def _dense(X: Any) -> Any:
    if is_sparse(X):
        if X.shape[-1] > MAX_DIMENSIONS:  # Before it fills the memory.
            raise ValueError(
                f"row 0: it has {X.shape[-1]} features, over the limit of {MAX_DIMENSIONS}"
            )
        return X.toarray()
    if is_masked(X) and X.dtype.kind in "fiubO":
        return np.where(np.ma.getmaskarray(X), np.nan, np.asarray(X))
    if _is_arrow_table(X) and X.num_columns:
        return type(X).from_arrays(list(map(decoded, X.columns)), X.column_names)
    if (torch := sys.modules.get("torch")) is not None and isinstance(X, torch.Tensor):
        return (X.float() if X.is_floating_point() and X.element_size() < 4 else X).numpy(
            force=True
        )
    return _widened(X) if isinstance(X, np.ndarray) else X


def _widened(array: np.ndarray) -> np.ndarray:
    """Return an array of one of ml_dtypes' types, such as bfloat16, as float32."""
    return array.astype(np.float32) if array.dtype.type.__module__ == "ml_dtypes" else array


def is_sparse(values: Any) -> bool:
    """Say whether this is one of SciPy's sparse matrices."""
    return (module := sys.modules.get("scipy.sparse")) is not None and module.issparse(values)


def _is_vector(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or bool(getattr(cell, "ndim", 0))


def _is_arrow_table(X: Any) -> bool:
    return hasattr(type(X), "column_names")
