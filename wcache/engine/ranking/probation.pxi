# Under pressure, most new keys are worth less than any that the cache holds, and are the next
# victims. Such a key is put on probation: it gets no rank unless it outlasts the next store, and
# meanwhile its `rank` field holds its level. One key at a time is on probation.


cdef inline bint is_hopeless(Pool pool, Id id, int level) noexcept:
    """The keys that the learner follows are always ranked, so every split still hears of some."""
    if pool.nodes[id].flags & (RANKED | LEARNED_FROM):
        return False
    return class_worth(pool.class_of(id), level) < pool.threshold + PROBATION_DOUBLINGS


cdef inline double probation_worth(Pool pool) noexcept:
    return class_worth(pool.class_of(pool.on_probation), pool.nodes[pool.on_probation].rank)


cdef inline bint probation_fails(Pool pool) noexcept:
    """Whether the key on probation is worth no more than any candidate."""
    cdef Heap* candidates = &pool.candidates[<int>PREDICTIVE]
    return candidates.count == 0 or probation_worth(pool) <= candidates.items[0].priority
