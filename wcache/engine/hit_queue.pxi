# A large cache applies its hits in batches, so that their reads of memory overlap.

cdef struct Hits:
    int count
    uint64_t clock  # at the latest
    Id* ids  # NONE past `count`; NULL until the cache is large
    float* costs  # after the ids


cdef int hits_reserve(Hits* hits) except -1:
    resize(&hits.ids, MOST_HITS, sizeof(Id) + sizeof(float))
    hits.costs = <float*>(hits.ids + MOST_HITS)
    hits_clear(hits)
    return 0


cdef inline void hits_clear(Hits* hits) noexcept:
    hits.count = 0
    memset(hits.ids, 0, MOST_HITS * sizeof(Id))


cdef inline void hits_add(Hits* hits, Pool pool, Id id, float cost) noexcept:
    prefetch(&pool.nodes[id])
    hits.ids[hits.count], hits.costs[hits.count] = id, cost
    hits.count += 1
    hits.clock = pool.clock


cdef inline bint hits_include(Hits* hits, Id id) noexcept:
    cdef int at, found = 0
    for at in range(MOST_HITS):
        found |= hits.ids[at] == id
    return found


cdef inline void hits_prefetch(Hits* hits, Pool pool) noexcept:
    cdef Node* node
    cdef int at
    for at in range(hits.count):
        node = &pool.nodes[hits.ids[at]]
        prefetch(&pool.nodes[node.older])
        prefetch(&pool.nodes[node.newer])
        prefetch(pool.by_number[node.weight_class].ranks.levels.tiers[0] + node.rank)
