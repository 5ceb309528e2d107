# Finds the keys that have outgrown their age bucket, and whose predictions are therefore stale.

cdef struct Walker:
    Id* place
    uint32_t edge


cdef inline int ages_collect(Pool pool, uint32_t* edges, Id* batch) noexcept:
    """Step each `oldest` past the keys that are due, put those in `batch`, and return how many.

    The buckets take turns, so that their walks through memory overlap. A key that is several
    buckets late appears once for each.
    """
    cdef Walker[CLASSES * BUCKETS] walkers
    cdef Node* nodes = pool.nodes
    cdef uint32_t now = pool.clock
    cdef Id* oldest
    cdef Id id
    cdef int at, bucket, left, walking = 0, count = 0
    for at in range(pool.class_count):
        oldest = pool.classes[at].ages.oldest
        for bucket in range(FIRST_SCORED_BUCKET, BUCKETS - 1):
            id = oldest[bucket]
            walkers[walking] = Walker(&oldest[bucket], edges[bucket])
            walking += (id != NONE) & (now - nodes[id].profile.last >= edges[bucket])
    while walking:
        left = 0
        for at in range(walking):
            if count == UPKEEP_BATCH:
                return count
            id = batch[count] = walkers[at].place[0]
            if id != NONE and now - nodes[id].profile.last >= walkers[at].edge:
                count += 1
                walkers[at].place[0] = nodes[id].newer
                prefetch(&nodes[nodes[id].newer])
                walkers[left] = walkers[at]
                left += 1
        walking = left
    return count
