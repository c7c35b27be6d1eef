"""Insertion into a cover tree.

A row's level is the highest on which it appears; nesting puts it on all below. A new row
p clashes with u on the levels from ceil(log2 gap) up to u's own. So its parent is the
nearest u with gap <= 2^level(u), and it enters just under the lowest clash: that keeps
both covering and separation. The root's level is infinite. A copy of a row, on which the
book's recursion would never end, hangs from that row below all levels.
"""

from libc.math cimport INFINITY, frexp, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.memory cimport Arena
from sknnx._core.ruler cimport Ruler
from sknnx.trees._walk cimport beyond, squared_gap

import numpy as np

from sknnx._core.ruler import make_ruler
from sknnx._core.threads import stop_flag


cdef struct Link:
    double cover  # 2^level; 0 for a copy.
    double radius  # The greatest gap to a descendant.
    double parent_gap
    int32_t parent, first_child, next_sibling, size


cdef struct Step:
    double gap
    int32_t row
    int32_t previous  # The step that reached the row's parent.


LINK = np.dtype(
    [(name, "f8") for name in ("cover", "radius", "parent_gap")]
    + [(name, "i4") for name in ("parent", "first_child", "next_sibling", "size")]
)


cdef inline double power_under(double gap) noexcept nogil:
    """The greatest power of two that is less than the gap."""
    cdef int exponent = 0
    cdef double mantissa = frexp(gap, &exponent)
    return gap / mantissa / (4 if mantissa == 0.5 else 2) if gap > 0 else 0.0


cdef void attach(Link* links, int32_t row, const Step* steps, Step step) noexcept nogil:
    """Hang a row from the one that a step reached. Siblings descend by level."""
    cdef double cover = power_under(step.gap)
    cdef int32_t* place = &links[step.row].first_child
    links[row] = Link(cover, 0, step.gap, step.row, -1, -1, 1)
    if cover:
        while place[0] >= 0 and links[place[0]].cover > cover:
            place = &links[place[0]].next_sibling
        links[row].next_sibling, place[0] = place[0], row
    while True:
        links[step.row].radius = max(links[step.row].radius, step.gap)
        links[step.row].size += 1
        if step.previous < 0:
            return
        step = steps[step.previous]


def insert_rows(space, images, Link[::1] all_links, int64_t first, int64_t last) -> None:
    """Insert the rows from ``first`` to ``last`` into the tree of those before them."""
    cdef Ruler ruler = make_ruler(space.geometry, images, images)
    cdef int64_t width = images.shape[1]
    cdef const double[:, ::1] flat = images if space.is_flat(width) else None
    cdef const uint8_t[::1] stop = stop_flag()
    cdef Arena arena = Arena()
    cdef Step* steps = <Step*>arena.take(last * sizeof(Step))
    cdef int32_t* stack = <int32_t*>arena.take(4 * last)
    cdef Link* links = &all_links[0]
    cdef const Link* link
    cdef Step step, best
    cdef int32_t row, child, other, n_steps, n_pending, base, at
    cdef bint is_flat = flat is not None
    cdef double gap
    if first == 0:
        links[0], first = Link(INFINITY, 0, 0, -1, -1, -1, 1), 1
    with nogil:
        for row in range(first, last):
            ruler.aim(row)
            best = steps[0] = Step(ruler.distance(0), 0, -1)
            stack[0], n_steps, n_pending = 0, 1, 1
            while n_pending and best.gap > 0 and not stop[0]:
                n_pending = base = n_pending - 1
                at = stack[n_pending]
                step = steps[at]
                if beyond(step.gap, links[step.row].radius) > best.gap:
                    continue
                child = links[step.row].first_child
                while child >= 0 and not stop[0]:
                    other, link = child, links + child
                    child = link.next_sibling
                    # This child and the later ones hold no row farther from the parent
                    # than 4 covers, less twice that row's own cover.
                    if beyond(step.gap, 4 * link.cover) > 0:
                        break
                    gap = max(link.parent_gap - step.gap, step.gap - link.parent_gap)
                    if beyond(gap, link.radius) > min(best.gap, link.cover):
                        continue
                    if is_flat:
                        gap = sqrt(squared_gap(&flat[row, 0], &flat[other, 0], width))
                    else:
                        gap = ruler.distance(other)
                    if gap <= link.cover and gap < best.gap:
                        best = Step(gap, other, at)
                    if link.first_child < 0 or beyond(gap, 2 * link.cover) > 0:
                        continue
                    if beyond(gap, link.radius) > min(best.gap, link.cover / 2):
                        continue
                    steps[n_steps], stack[n_pending] = Step(gap, other, at), n_steps
                    if n_pending > base and steps[stack[n_pending - 1]].gap < gap:
                        stack[n_pending] = stack[n_pending - 1]  # The nearest on top.
                        stack[n_pending - 1] = n_steps
                    n_steps, n_pending = n_steps + 1, n_pending + 1
            if stop[0]:
                break
            attach(links, row, steps, best)
    ruler.check()
