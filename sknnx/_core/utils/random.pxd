# Counter-based random numbers (SplitMix64): each is computed from a key and a position.
# Stored sketches and hash tables depend on these very bits.

from libc.stdint cimport uint64_t


cdef inline uint64_t scramble(uint64_t word) noexcept nogil:
    """A permutation of the 64-bit integers that looks random."""
    word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9ULL
    word = (word ^ word >> 27) * 0x94d049bb133111ebULL
    return word ^ word >> 31


cdef inline uint64_t advance(uint64_t key, uint64_t n) noexcept nogil:
    """The key of the same stream, from position n on."""
    return key + n * 0x9e3779b97f4a7c15ULL


cdef inline uint64_t mix(uint64_t key, uint64_t position) noexcept nogil:
    """The word at a position of the key's stream. It can serve as a key in turn."""
    return scramble(advance(key, position + 1))


cdef inline uint64_t below(uint64_t word, uint64_t n) noexcept nogil:
    """An integer under n, which is at most 2**32, from a word's high half."""
    return (word >> 32) * n >> 32


cdef inline double fraction(uint64_t word) noexcept nogil:
    """A number strictly between 0 and 1."""
    return ((word >> 12) + 0.5) * 2.0 ** -52
