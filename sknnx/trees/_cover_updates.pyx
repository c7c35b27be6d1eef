"""Insertion into a cover tree, and removal.

A row's level is the highest on which it appears; nesting puts it on all below. A new row
p clashes with u on the levels from ceil(log2 gap) up to u's own. So its parent is the
nearest u with gap <= 2^level(u), and it enters just under the lowest clash: that keeps
both covering and separation. The root's level is infinite. A copy of a row, on which the
book's recursion would never end, hangs from that row below all levels.

A removed row's children are inserted again, each with its subtree. By separation none
can sink. They go highest first, so that one which rises has seen all it could clash with.
"""

from libc.math cimport frexp, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.computer cimport DistanceComputer
from sknnx.trees._branch_and_bound cimport beyond, squared_gap

import numpy as np

from sknnx._core.distances.computer import make_computer
from sknnx._core.utils.threads import stop_flag


cdef struct Link:
    double cover  # 2^level; 0 for a copy.
    double radius  # No descendant has a greater gap.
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
    cdef Link old = links[row]
    links[row] = Link(cover, old.radius, step.gap, step.row, old.first_child, -1, old.size)
    if cover:
        while place[0] >= 0 and links[place[0]].cover > cover:
            place = &links[place[0]].next_sibling
        links[row].next_sibling, place[0] = place[0], row
    while True:
        links[step.row].radius = max(links[step.row].radius, step.gap + old.radius)
        links[step.row].size += old.size
        if step.previous < 0:
            return
        step = steps[step.previous]


cdef inline int32_t first_kept(
    const Link* links, const int32_t* places, int32_t row
) noexcept nogil:
    """The place of the first kept row among this one and its later siblings, or -1."""
    while row >= 0 and places[row] < 0:
        row = links[row].next_sibling
    return places[row] if row >= 0 else -1


def remove_rows(const Link[::1] old, const int32_t[::1] places, Link[::1] links) -> None:
    """Move rows to their places. Those at -1 drop out, and leave their children loose."""
    cdef int32_t row, parent
    cdef Link* link
    with nogil:
        for row in range(old.shape[0]):
            if places[row] >= 0:
                link = &links[places[row]]
                link[0] = old[row]
                link.parent = places[link.parent] if link.parent >= 0 else -1
                link.first_child = first_kept(&old[0], &places[0], link.first_child)
                link.next_sibling = first_kept(&old[0], &places[0], link.next_sibling)
        for row in range(old.shape[0]):
            parent = old[row].parent if places[row] < 0 else -1
            while parent >= 0 and places[parent] >= 0:
                links[places[parent]].size -= old[row].size
                parent = old[parent].parent


def insert_rows(
    space, images, Link[::1] all_links, int32_t root, const int32_t[::1] rows
) -> None:
    """Insert loose rows, each with what hangs from it, into the tree of the root."""
    cdef DistanceComputer computer = make_computer(space.geometry, images, images)
    cdef int64_t i, n = images.shape[0], width = images.shape[1]
    cdef const double[:, ::1] flat = images if space.is_flat(width) else None
    cdef const uint8_t[::1] stop = stop_flag()
    cdef Arena arena = Arena()
    cdef Step* steps = <Step*>arena.take(n * sizeof(Step))
    cdef int32_t* stack = <int32_t*>arena.take(4 * n)
    cdef Link* links = &all_links[0]
    cdef const Link* link
    cdef Step step, best
    cdef int32_t row, child, other, n_steps, n_pending, base, at
    cdef bint is_flat = flat is not None
    cdef double gap
    with nogil:
        for i in range(rows.shape[0]):
            row = rows[i]
            computer.set_query(row)
            best = steps[0] = Step(computer.distance(root), root, -1)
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
                        gap = computer.distance(other)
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
    computer.check()
