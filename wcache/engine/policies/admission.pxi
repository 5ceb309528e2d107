# Whether a value that need not be stored is worth the room that it would take.


cdef bint outweighed_by_victims(Pool pool, Id id) noexcept:
    """The heap's array is nearly in order, so its start stands for the next victims."""
    cdef Heap* candidates = &pool.candidates[<int>PREDICTIVE]
    cdef double size, lacking = pool.size + pool.nodes[id].size - pool.capacity, lost = 0
    cdef uint32_t at = 0
    while lacking > 0 and at < candidates.count:
        size = min(pool.nodes[candidates.items[at].id].size, lacking)
        lost += size * quick_exp2(candidates.items[at].priority)
        lacking -= size
        at += 1
    return lost > pool.nodes[id].size * quick_exp2(pool.worth(id))
