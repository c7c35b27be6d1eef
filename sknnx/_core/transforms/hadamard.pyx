"""A pseudo-random rotation in d log d steps: random signs, then a Hadamard transform."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

import numpy as np


def draw_signs(rng, int64_t width, int64_t n_rotations = 1) -> np.ndarray:
    """Three rounds of signs a rotation, for rows padded to a power of two from 8 up."""
    padded = 1 << max(int(width - 1).bit_length(), 3)
    return rng.choice(np.array([-1, 1], np.float32), (n_rotations, 3, padded))


def rotate(const float[:, ::1] rows, const float[:, ::1] signs) -> np.ndarray:
    """Apply one rotation of `draw_signs` to rows that are no wider than it."""
    cdef int64_t i, j, step, width = signs.shape[1]
    rotated = np.zeros((rows.shape[0], width), np.float32)
    rotated[:, :rows.shape[1]] = rows
    cdef float[:, ::1] out = rotated
    cdef float scale = 1 / sqrt(width)
    with nogil:
        for i in range(out.shape[0]):
            for step in range(signs.shape[0]):
                for j in range(width):
                    out[i, j] *= signs[step, j] * scale
                hadamard_transform(&out[i, 0], width)
    return rotated
