"""A float32 matrix product in which a row's result does not depend on the other rows.

BLAS picks its kernels by shape, so with it an answer would depend on the query's batch.
"""

from sknnx._core.simd cimport current_kernels

import numpy as np

from sknnx._core.utils.memory import aligned_empty


def multiply(const float[:, ::1] rows, const float[:, ::1] matrix) -> np.ndarray:
    """``rows @ matrix``. It is quickest with a multiple of 16 columns."""
    cdef Py_ssize_t n_columns = matrix.shape[1]
    if rows.shape[1] != matrix.shape[0]:
        raise ValueError("The matrix must have a row for each column of the rows.")
    if n_columns % 16:
        padded = np.pad(matrix, ((0, 0), (0, 16 - n_columns % 16)))
        return np.ascontiguousarray(multiply(rows, padded)[:, :n_columns])
    product = aligned_empty((rows.shape[0], n_columns), np.float32)
    cdef float[:, ::1] out = product
    if product.size:
        with nogil:
            current_kernels().multiply(
                &rows[0, 0],
                rows.shape[0],
                rows.shape[1],
                &matrix[0, 0],
                n_columns,
                &out[0, 0],
            )
    return product
