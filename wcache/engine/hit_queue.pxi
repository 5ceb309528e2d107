# A large cache applies its hits in batches, so that their reads of memory overlap.

cdef struct Hits:
    int count
    uint64_t clock  # at the latest
    Id ids[MOST_HITS]  # NONE past `count`
    float costs[MOST_HITS]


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
