"""From whatever the user passes to rows that the kernels can read."""

from __future__ import annotations

from typing import Any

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


def check_rows(estimator: Any, X: Any, *, reset: bool, workers: Workers) -> Matrix:
    """Validate X against the estimator's features; copy only if the layout forces it."""
    is_plain = type(X) is np.ndarray and is_readable(X) and X.size > 0
    shape = getattr(X, "shape", None)
    if reset and shape and (shape[0] or 0) > MAX_ROWS:
        raise ValueError(f"X has {shape[0]:,} rows, but the limit is {MAX_ROWS:,}.")
    rows = X if is_plain else _convert(estimator, X)
    is_frame = hasattr(X, "columns")
    if is_frame:  # Names come first: aligning wrong ones may be what made a NaN.
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    if rows.dtype.kind == "f":
        _check_values(rows, reset, workers)
    if not is_frame and (
        reset
        or rows.shape[1] != estimator.n_features_in_
        or hasattr(estimator, "feature_names_in_")
    ):
        validate_data(estimator, rows, reset=reset, skip_check_array=True)
    return rows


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
