"""Rows and queries carried into a `Normalizer`, as zero-padded float32 vectors."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t

from sknnx._core.simd cimport (
    SK_LARGEST_GAP,
    SK_PRODUCTS,
    SK_ROW_SQUARES,
    current_kernels,
)

# The longest vector whose products with others are safe in float32.
cdef double REACH = 2.0 ** 60


cdef class RowNormalizer:
    def __init__(self, normalizer, X):
        self.rows = RowReader(X)
        self.arena = Arena()
        self.row = <double*>self.arena.take(8 * self.rows.d)
        self.offset, self.scale, self.width = normalizer.offset, normalizer.scale, normalizer.width
        self.on_sphere = normalizer.metric == "cosine"

    cdef double load_unit(self, int64_t i) noexcept nogil:
        """Load a row at unit length, and return the length that it had."""
        cdef int64_t j, d = self.rows.d
        cdef double* row = self.row
        self.rows.load(i, row)
        cdef double norm = sqrt(
            current_kernels().reduce_double[<int>SK_ROW_SQUARES](row, row, d, row)
        )
        cdef double inverse = 1 / norm if norm else 0.0
        for j in range(d):
            row[j] *= inverse
        return norm

    cdef double project(self, int64_t i, float* out) noexcept nogil:
        """Write a row's image; return what its squared distances lack.

        Only a zero row under cosine lacks something: it sits at the centre of the
        sphere, yet counts as orthogonal to everything.
        """
        cdef int64_t j, d = self.rows.d
        cdef const double* offset = &self.offset[0]
        cdef const char* row = self.rows.data + i * self.rows.stride
        cdef double lack = 0
        if self.rows.is_float and not self.on_sphere:
            current_kernels().shift_float(<const float*>row, offset, self.scale, d, out)
        else:
            if not self.on_sphere:
                self.rows.load(i, self.row)
            elif self.load_unit(i) == 0:
                lack = self.scale * self.scale
            current_kernels().shift_double(self.row, offset, self.scale, d, out)
        for j in range(d, self.width):
            out[j] = 0
        return lack


def normalize_rows(normalizer, X, const int64_t[::1] rows, float[:, ::1] out) -> None:
    cdef RowNormalizer projector = RowNormalizer(normalizer, X)
    cdef int64_t i
    with nogil:
        for i in range(rows.shape[0]):
            if i + 1 < rows.shape[0]:
                projector.rows.prefetch(rows[i + 1])
            projector.project(rows[i], &out[i, 0])


def normalize_queries(normalizer, Q, float[:, ::1] out, double[:, ::1] terms) -> None:
    """Write each query's image, and its lack, slack, gain and shift (see `Normalizer`)."""
    cdef RowNormalizer projector = RowNormalizer(normalizer, Q)
    cdef bint is_product = normalizer.metric == "inner_product"
    cdef double scale = projector.scale, slack = normalizer.slack, norm, extent
    cdef double gain = scale * scale * (2 if projector.on_sphere else 1)
    cdef const double* offset = &projector.offset[0]
    cdef double* row = projector.row
    cdef int64_t i, j, d = projector.rows.d
    with nogil:
        for i in range(projector.rows.n):
            terms[i, 0], terms[i, 1], terms[i, 2], terms[i, 3] = 0, slack, gain, 0
            if is_product:
                norm = projector.load_unit(i)
                for j in range(projector.width):
                    out[i, j] = row[j] if j < d else 0
                terms[i, 2] = scale / norm if norm else 0.0
                terms[i, 3] = scale * current_kernels().reduce_double[<int>SK_PRODUCTS](
                    row, offset, d, row
                )
                continue
            terms[i, 0] = projector.project(i, &out[i, 0])
            if not current_kernels().dot(&out[i, 0], &out[i, 0], out.shape[1]) < REACH**2:
                projector.rows.load(i, row)
                extent = current_kernels().reduce_double[<int>SK_LARGEST_GAP](
                    row, offset, d, row
                )
                # Keep the direction for routing, and trust no bound.
                for j in range(d):
                    out[i, j] = (row[j] - offset[j]) / extent * REACH / sqrt(d)
                terms[i, 1] = INFINITY
