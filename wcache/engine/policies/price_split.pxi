# The split that wins on real traffic: space moves to the class whose marginal key is worth most.
# It has no worst-case bound of its own.


cdef inline double price_split_size(Pool pool) noexcept:
    cdef double size = 0
    cdef int at
    for at in range(pool.class_count):
        size += pool.classes[at].ranks.cursors[<int>PRICE].size
    return size


cdef void price_split_miss(Pool pool, WeightClass* group, uint32_t turn) noexcept:
    cdef Ranks* ranks = &group.ranks
    cdef Cursor* cursor = &ranks.cursors[<int>PRICE]
    cdef WeightClass* giver
    cdef double worth, size, excess = price_split_size(pool) - pool.capacity
    if pool.mode == SHORTCUTS and pool.share < 1 and pool.entries >= LARGE:
        excess += READY_CANDIDATES * pool.size / pool.entries
    if pool.mode != EXACT_TIMES:  # each class in turn
        cursor_sink_aged(pool, &pool.classes[turn % pool.class_count].ranks, PRICE)
    for _ in range(MOST_EXTENSIONS):
        if cursor.count == ranks.count:
            break
        size = pool.nodes[ranks.ids[cursor.count]].size
        if cursor.count and size and excess + size > 0:
            cheapest_end(pool, PRICE, group, &worth)
            if worth >= pool.worth_at(group, cursor.count):
                break
        cursor_extend(pool, ranks, PRICE)
        excess += size
        if excess > 0:
            break
    while excess > 0:
        giver = cheapest_end(pool, PRICE, group if cursor.count == 1 else NULL, &worth)
        if giver == NULL:
            break
        excess -= pool.nodes[giver.ranks.ids[giver.ranks.cursors[<int>PRICE].count - 1]].size
        cursor_retract(pool, &giver.ranks, PRICE)
        if pool.mode == SHORTCUTS and not pool.unit_sizes:
            cursor_sink_aged(pool, &giver.ranks, PRICE)
