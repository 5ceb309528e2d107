# Trustful caches (section 2.2): each holds the first so many ranks of every class.
# Cursor c marks its keys with the flag 1 << c.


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


cdef inline void cursor_exchange(Pool pool, Ranks* ranks, int which, Id gained, Id lost) noexcept:
    ranks.cursors[which].size += <double>pool.nodes[gained].size - pool.nodes[lost].size
    pool.hold(gained, 1 << which)
    pool.release(lost, 1 << which)


cdef inline void cursors_exchange(
    Pool pool, Ranks* ranks, Id id, uint32_t rank, Id* leavers
) noexcept:
    """After `ranks_promote`: each cursor that ended before `rank` has gained and lost one key."""
    cdef int which
    for which in range(CURSORS):
        if (ranks.cursors[which].count <= rank) & (leavers[which] != id):
            cursor_exchange(pool, ranks, which, id, leavers[which])


cdef inline bint cursor_sink_aged(Pool pool, Ranks* ranks, int which) noexcept:
    """Swap the cursor's last key with an earlier one that has aged to a lower level, if any."""
    if ranks.cursors[which].count < 2:
        return False
    cdef uint32_t last = ranks.cursors[which].count - 1
    cdef uint8_t level = ranks.levels.tiers[0][last]
    if level == 0:
        return False
    cdef uint32_t early = levels_first_below(&ranks.levels, level)
    if early >= last:
        return False
    cdef Id rising = ranks.ids[last], sinking = ranks.ids[early]
    levels_set(&ranks.levels, last, ranks.levels.tiers[0][early])
    levels_set(&ranks.levels, early, level)
    ranks.ids[early], ranks.ids[last] = rising, sinking
    pool.nodes[rising].rank, pool.nodes[sinking].rank = early, last
    for which in range(CURSORS):
        if early < ranks.cursors[which].count <= last:
            cursor_exchange(pool, ranks, which, rising, sinking)
    return True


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
