# Trustful caches (section 2.2): each holds the first so many ranks of every class.
# Cursor c marks its keys with the flag 1 << c.

cdef enum:
    FOLLOWED = 0  # what the real cache follows
    PAPER = 1
    PRICE = 2


cdef inline void cursor_extend(Pool pool, Ranks* ranks, int which) noexcept:
    cdef Cursor* cursor = &ranks.cursors[which]
    cdef Id id = ranks.ids[cursor.count]
    cursor.count += 1
    cursor.size += pool.nodes[id].size
    pool.hold(id, 1 << which)


cdef inline void cursor_retract(Pool pool, Ranks* ranks, int which) noexcept:
    cdef Cursor* cursor = &ranks.cursors[which]
    cursor.count -= 1
    cdef Id id = ranks.ids[cursor.count]
    cursor.size = cursor.size - pool.nodes[id].size if cursor.count else 0
    pool.release(id, 1 << which)


cdef inline void cursors_exchange(
    Pool pool, Ranks* ranks, Id id, uint32_t rank, Id* leavers
) noexcept:
    """After `ranks_promote`: each cursor that ended before `rank` has gained and lost one key."""
    cdef int which
    for which in range(CURSORS):
        if 0 < ranks.cursors[which].count <= rank:
            ranks.cursors[which].size += (
                <double>pool.nodes[id].size - pool.nodes[leavers[which]].size
            )
            pool.hold(id, 1 << which)
            pool.release(leavers[which], 1 << which)


cdef inline WeightClass* cheapest_end(
    Pool pool, int which, WeightClass* exempt, double* worth
) noexcept:
    """The class whose last key inside the cursor is worth least, and that worth."""
    cdef WeightClass* cheapest = NULL
    cdef WeightClass* group
    cdef double each
    cdef int at
    worth[0] = INFINITY
    for at in range(pool.class_count):
        group = pool.classes[at]
        if group.ranks.cursors[which].count and group != exempt:
            each = pool.worth_at(group, group.ranks.cursors[which].count - 1)
            if each < worth[0]:
                cheapest, worth[0] = group, each
    return cheapest
