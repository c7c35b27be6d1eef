"""The columns of the JL matrices, made from a seed, and their products with rows."""

from libc.math cimport M_PI, cos, log, sin, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from sknnx._core.transforms.hadamard cimport hadamard_transform
from sknnx._core.utils.memory cimport Arena
from sknnx._core.utils.random cimport below, fraction, mix
from sknnx._core.distances.row_reader cimport RowReader


cdef enum Kind:
    RADEMACHER
    GAUSSIAN
    SPARSE
    HADAMARD


KINDS = {
    "rademacher": RADEMACHER, "gaussian": GAUSSIAN, "sparse": SPARSE, "hadamard": HADAMARD
}


cdef inline double sign(uint64_t word) noexcept nogil:
    """Plus or minus one, by the lowest bit."""
    return 1 - 2 * <int>(word & 1)


cdef inline uint64_t parity(uint64_t word) noexcept nogil:
    word ^= word >> 32
    word ^= word >> 16
    word ^= word >> 8
    return 0x6996 >> ((word ^ word >> 4) & 15)


cdef void make_column(
    Kind kind,
    uint64_t key,
    int64_t feature,
    const int64_t[::1] picks,
    int64_t length,
    int64_t width,
    double* column,
    int64_t* positions,
) noexcept nogil:
    """Write a feature's ``length`` non-zero entries; if sparse, their positions too."""
    cdef double scale = 1 / sqrt(length), radius, angle
    cdef uint64_t word = 0
    cdef int64_t j, first
    if kind == RADEMACHER:
        for j in range(length):
            word = word >> 1 if j & 63 else mix(key, j)
            column[j] = scale * sign(word)
    elif kind == GAUSSIAN:
        for j in range(0, length, 2):  # Box and Muller's pairs.
            radius = scale * sqrt(-2 * log(fraction(mix(key, j))))
            angle = 2 * M_PI * fraction(mix(key, j + 1))
            column[j], column[j + 1] = radius * cos(angle), radius * sin(angle)
    elif kind == HADAMARD:
        for j in range(length):
            column[j] = scale * sign(key ^ parity(picks[j] & feature))
    else:
        for j in range(length):
            word, first = mix(key, j), j * width // length
            positions[j] = first + below(word, (j + 1) * width // length - first)
            column[j] = scale * sign(word)


def project_columns(
    const int64_t[::1] features,
    lists,
    name: str,
    uint64_t seed,
    int64_t n_nonzeros,
    const int64_t[::1] picks,
    double[:, ::1] out,
) -> None:
    """Add each feature's column, made once, to the sketches of the rows in its list."""
    cdef const int64_t[::1] starts = lists.starts
    cdef const int32_t[::1] rows = lists.places
    cdef const double[::1] values = lists.values
    cdef Kind kind = KINDS[name]
    cdef int64_t i, j, entry, width = out.shape[1]
    cdef int64_t length = n_nonzeros if kind == SPARSE else width
    cdef Arena arena = Arena()
    cdef double* column = <double*>arena.take(8 * (length + 1))
    cdef int64_t* positions = <int64_t*>arena.take(8 * length)
    cdef double* sketch
    cdef double value
    cdef uint64_t key
    with nogil:
        for i in range(features.shape[0]):
            key = mix(seed, features[i])
            make_column(kind, key, features[i], picks, length, width, column, positions)
            for entry in range(starts[i], starts[i + 1]):
                sketch, value = &out[rows[entry], 0], values[entry]
                if kind == SPARSE:
                    for j in range(length):
                        sketch[positions[j]] += value * column[j]
                else:
                    for j in range(length):
                        sketch[j] += value * column[j]


def project_hadamard(
    X, uint64_t seed, const int64_t[::1] picks, double[:, ::1] out
) -> None:
    """The same product for dense rows, by the fast Walsh-Hadamard transform."""
    cdef RowReader rows = RowReader(X)
    cdef int64_t size = max(1 << (X.shape[1] - 1).bit_length(), 4), i, j
    cdef Arena arena = Arena()
    cdef double* row = <double*>arena.take(8 * size)
    cdef double* signs = <double*>arena.take(8 * rows.d)
    with nogil:
        for j in range(rows.d):
            signs[j] = sign(mix(seed, j)) / sqrt(out.shape[1])
        for i in range(rows.n):
            rows.load(i, row)
            for j in range(size):
                row[j] = row[j] * signs[j] if j < rows.d else 0
            hadamard_transform(row, size)
            for j in range(out.shape[1]):
                out[i, j] = row[picks[j]]
