# Shrinks the nodes that nothing needs any more to records in the history.


cdef inline void recall(Node* ghost, Recollection* past) noexcept:
    past.profile, past.cost, past.evicted = ghost.profile, cost_of_seconds(ghost.cost), True
    past.kept = ghost.status.evicted_at - ghost.profile.last


cdef inline void archive_fit(History* history, Ranker ranker) noexcept:
    cdef float scale = ranker.timescale.entries
    history_fit(history, min(scale, ranker.pool.made), scale)


cdef void archive(History* history, Ranker ranker, Policy policy, Id id, bint evicted) noexcept:
    """The node is neither resident nor among the ghosts."""
    cdef Pool pool = ranker.pool
    cdef Recollection past
    recall(&pool.nodes[id], &past)
    past.evicted = evicted
    if not evicted:
        ranker.end_stay(id, False)
        policy.lru.remove(id)
        archive_fit(history, ranker)
    history_put(history, node_fingerprint(&pool.nodes[id]), pool.clock, &past)
    if pool.nodes[id].flags & RANKED:
        policy.remove(id)
    ranker.unrank(id)
    pool.free_node(id)


cdef void archive_deleted(
    History* history, Ranker ranker, Policy policy, uint64_t fingerprint
) noexcept:
    """No cache can still hold the key, which is not resident."""
    cdef Id id = ranker.pool.find_ghost(fingerprint)
    cdef Recollection past
    if id:
        index_remove(&ranker.pool.ghosts, id)
        archive(history, ranker, policy, id, False)
    elif history_take(history, fingerprint, ranker.pool.clock, &past):
        past.evicted = False
        history_put(history, fingerprint, ranker.pool.clock, &past)


cdef void archive_idle_ghosts(History* history, Ranker ranker, Policy policy) noexcept:
    """The nodes are long out of the processor's caches, so ask for them all first."""
    cdef Pool pool = ranker.pool
    cdef Id[UPKEEP_BATCH] batch
    cdef Node* node
    cdef int at, count = min(<int>pool.idle_count - <int>ranker.most_idle, UPKEEP_BATCH)
    if count <= 0:
        return
    archive_fit(history, ranker)
    if not history_is_ready(history):
        return
    for at in range(count):
        batch[at] = pool.pop_idle()
        node = &pool.nodes[batch[at]]
        prefetch(records_set(&history.current, node_fingerprint(node)))
        prefetch(index_bucket(&pool.ghosts, node.link.hash))
        prefetch(&pool.nodes[node.older])
        prefetch(&pool.nodes[node.newer])
    for at in range(count):
        if batch[at]:
            index_remove(&pool.ghosts, batch[at])
            archive(history, ranker, policy, batch[at], True)
