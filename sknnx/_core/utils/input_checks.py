"""From whatever the user passes to rows that the kernels can read."""

from __future__ import annotations

import mmap
from typing import Any

import joblib
import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..distances.row_reader import is_readable
from .arrays import Matrix, largest_value
from .threads import Workers

MAX_ROWS = 2**31 - 1
# Within these, no sum of squares overflows or vanishes in double precision.
SMALLEST, LARGEST = 1e-100, 1e100
# Older ones take a 1-D memory map, and so every view of it, to be in Fortran order.
_JOBLIB_KNOWS_FLAT_MAPS = tuple(map(int, joblib.__version__.split(".")[:2])) >= (1, 6)


def check_rows(
    estimator: Any, X: Any, *, reset: bool, workers: Workers, allow_nan: bool = False
) -> Matrix:
    """Validate X against the estimator's features; copy only if the layout forces it."""
    is_plain = type(X) is np.ndarray and is_readable(X) and X.size > 0
    X = X if is_plain else unwrap_vectors(X)
    shape = getattr(X, "shape", None)
    if reset and shape and (shape[0] or 0) > MAX_ROWS:
        raise ValueError(f"X has {shape[0]:,} rows, but the limit is {MAX_ROWS:,}.")
    rows = X if is_plain else _convert(estimator, X)
    is_frame = hasattr(X, "columns")
    if is_frame:  # Names come first: aligning wrong ones may be what made a NaN.
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    if rows.dtype.kind == "f":
        _check_values(_extremes(rows) if allow_nan else rows, reset, workers)
    if not is_frame and (
        reset
        or rows.shape[1] != estimator.n_features_in_
        or hasattr(estimator, "feature_names_in_")
    ):
        validate_data(estimator, rows, reset=reset, skip_check_array=True)
    return _safe_for_joblib(rows) if reset else rows


def unwrap_vectors(X: Any) -> Any:
    """The matrix in a column of vectors or a DLPack object. Other input stays as it is."""
    if hasattr(X, "__dlpack__") and not hasattr(X, "__array__"):
        return _from_dlpack(X)
    if (column := _only_column(X)) is None:
        return X
    values = np.asarray(column)
    if values.ndim == 2:  # polars does this for lists of a fixed size.
        return values
    is_nested = values.ndim == 1 and values.dtype == object and any(map(_is_vector, values))
    return _stack(values) if is_nested else X


def _from_dlpack(X: Any) -> Any:
    try:
        return np.from_dlpack(X)
    except (BufferError, RuntimeError, TypeError) as error:
        if np.ndim(X):  # NumPy has another way to read it.
            return X
        raise ValueError(
            f"X cannot be read through DLPack: {error}. Move it to the CPU, and give it a "
            "dtype that NumPy has, such as float32."
        ) from error


def _only_column(X: Any) -> Any:
    """X if it is a column, its column if it is a table with only one, and else None."""
    if not hasattr(X, "__array__") or np.ma.is_masked(X):
        return None
    shape = getattr(X, "shape", None)
    if shape is None:  # Arrow's arrays have none.
        return X if hasattr(X, "null_count") else None
    if len(shape) != 2 or shape[1] != 1:
        return X if len(shape) == 1 else None
    if hasattr(X, "iloc"):
        return X.iloc[:, 0]
    if hasattr(X, "to_series"):
        return X.to_series()
    if hasattr(X, "column_names"):
        return X.column(0)
    return X[:, 0] if type(X) is np.ndarray else None


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def _stack(vectors: np.ndarray) -> np.ndarray:
    for row, vector in enumerate(vectors):
        if not _is_vector(vector):
            raise ValueError(
                f"X is a column of vectors, but row {row:,} holds {vector!r:.40}. "
                "Fill or drop the rows that have no vector."
            )
        if len(vector) != len(vectors[0]):
            raise ValueError(
                f"Row {row:,} of X has length {len(vector):,}, but the first has "
                f"{len(vectors[0]):,}. All must be equally long."
            )
    return np.array(vectors.tolist())


def _safe_for_joblib(X: Matrix) -> Matrix:
    """The same memory, but with its file hidden if joblib's workers would scramble it.

    They map the file again, in the order of the whole map and with forward strides,
    whatever the view's are. A view whose file they cannot see is copied for them.
    """
    whole = X
    while isinstance(base := getattr(whole, "base", None), np.ndarray):
        whole = base
    if not isinstance(whole, np.memmap) or not isinstance(base, mmap.mmap):
        return X
    is_fortran = whole.flags.f_contiguous and (
        whole.ndim > 1 or not _JOBLIB_KNOWS_FLAT_MAPS
    )
    is_scrambled = min(X.strides) < 0 or (is_fortran and X.flags.c_contiguous)
    return np.asarray(X.data) if is_scrambled else X


def is_lazy(X: Any) -> bool:
    """Whether X is read only as it is sliced, as arrays of Dask, Zarr and h5py are."""
    return all(hasattr(X, name) for name in ("chunks", "shape", "dtype", "__getitem__"))


def _convert(estimator: Any, X: Any) -> Matrix:
    if np.ma.is_masked(X):
        raise ValueError("X has masked entries. Impute or drop them first.")
    if sp.issparse(X) and X.ndim == 2:
        # Converting first also spares the caller's matrix any in-place tidying.
        X = _clean_csr(X)
    options = {"estimator": estimator, "input_name": "X", "ensure_all_finite": False}
    X = check_array(X, accept_sparse="csr", dtype="numeric", **options)
    if sp.issparse(X):
        return _clean_csr(X)
    if X.dtype.kind in "mM":
        raise ValueError(f"X holds dates or durations ({X.dtype}). Convert it to numbers.")
    if X.dtype.kind not in "biuf" or X.itemsize > 8:
        X = check_array(X, dtype=np.float64, **options)
    if not is_readable(X):
        X = X.astype(X.dtype.newbyteorder("="), order="C")
    return np.asarray(X)


def _clean_csr(X: Any) -> Matrix:
    """CSR of floats with sorted, distinct indices. Stored zeros stay."""
    X = sp.csr_array(X)
    try:
        X.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"X is not a valid sparse matrix: {error}") from error
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    keep_dtype = X.dtype in (np.float32, np.float64) or X.dtype.kind == "c"
    X.data = np.ascontiguousarray(X.data, None if keep_dtype else np.float64)
    X.indices, X.indptr = np.ascontiguousarray(X.indices), np.ascontiguousarray(X.indptr)
    return X


def _extremes(X: Matrix) -> np.ndarray:
    """A row of the least and the greatest of 0 and the values that are not NaN."""
    values = X.data if sp.issparse(X) else X
    return np.array([[f.reduce(values, axis=None, initial=0) for f in (np.fmin, np.fmax)]])


def _check_values(X: Matrix, is_data: bool, workers: Workers) -> None:
    largest = largest_value(X, workers)
    if largest <= LARGEST and not (is_data and 0 < largest < SMALLEST):
        return
    if np.isfinite(largest):
        raise ValueError(
            f"The largest magnitude in X is {largest:.3g}, so its distances do not fit "
            f"float64. Rescale it to lie between {SMALLEST:g} and {LARGEST:g}."
        )
    has_nan = np.isnan((X.data if sp.issparse(X) else X).min())
    raise ValueError(
        f"Input X contains {'NaN' if has_nan else 'infinity'}. Distances need finite "
        "values: impute or drop the rows that have it."
    )
