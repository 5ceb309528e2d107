# Lays an engine open, for the invariant checker and the reference model in the tests.

cdef list heap_items(Heap* heap):
    """Each item's id, its priority, and the position on record for it."""
    cdef uint32_t at
    return [
        (heap.items[at].id, heap.items[at].priority, heap_position(heap, heap.items[at].id)[0])
        for at in range(heap.count)
    ]


cdef dict inspect_class(Pool pool, WeightClass* group):
    cdef Ranks* ranks = &group.ranks
    cdef uint32_t rank
    cdef int at
    cdef Id id = group.ages.newest
    newest_first = []
    while id:
        newest_first.append(id)
        id = pool.nodes[id].older
    return {
        "weight": group.weight,
        "ranks": [ranks.ids[rank] for rank in range(ranks.count)],
        "priorities": [ranks_priority(ranks, rank) for rank in range(ranks.count)],
        "keys": ranks.keys,
        "size": ranks.size,
        "cursors": ranks.cursors,
        "entries": group.entries,
        "newest_first": newest_first,
        "hands": group.ages.hands,
        "x": group.share,
        "mu": group.recent.measure,
        "S": [
            (group.recent.items[at].start, group.recent.items[at].end)
            for at in range(group.recent.first, group.recent.last)
        ],
    }


cdef dict inspect_node(Pool pool, Id id):
    cdef Node* node = &pool.nodes[id]
    return {
        "fingerprint": node_fingerprint(node),
        "flags": node.flags,
        "rank": node.rank,
        "size": node.size,
        "cost": node.cost,
        "last": node.profile.last,
        "bucket": node.bucket,
        "owner": node.link.next if node.flags & RESIDENT else None,
        "indexed": pool.find_ghost(node_fingerprint(node)) != NONE,
    }


cdef list inspect_heaps(ClassHeaps heaps):
    cdef Pool pool = heaps.pool
    cdef int at
    return [heap_items(&heaps.heaps[pool.classes[at].number]) for at in range(pool.class_count)]


cdef dict inspect_strategy(Strategy strategy):
    """What is its own. Each list has an item for each class."""
    cdef Pool pool = strategy.pool
    cdef Fractional fractional
    cdef int at
    if isinstance(strategy, Trustful):
        return {"unclaimed": (<Trustful>strategy).paper.unclaimed}
    if isinstance(strategy, WaterFilling):
        return {"water_filling": inspect_heaps((<WaterFilling>strategy).held)}
    if isinstance(strategy, GreedyDual):
        return {"credits": heap_items(&(<GreedyDual>strategy).credits)}
    fractional = (<PrimalDual?>strategy).fractional
    return {
        "due": inspect_heaps((<PrimalDual>strategy).deadlines),
        "arrivals": inspect_heaps((<PrimalDual>strategy).arrivals),
        "stamps": inspect_heaps(fractional.stamps),
        "fractional_shares": [fractional.share(pool.classes[at]) for at in range(pool.class_count)],
        "missing": {
            id: expm1(fractional.age(id)) / fractional.k
            for heap in inspect_heaps(fractional.stamps)
            for id, _, _ in heap
        },
    }


cdef dict inspect_engine(Engine engine):
    """Nothing else may use the cache meanwhile."""
    cdef Pool pool = engine.pool
    cdef Id id
    cdef uint32_t at
    state = {
        "nodes": {
            id: inspect_node(pool, id)
            for id in range(1, pool.made)
            if pool.nodes[id].flags & RANKED
        },
        "classes": [inspect_class(pool, pool.classes[at]) for at in range(pool.class_count)],
        "spares": [heap_items(&pool.spares[0]), heap_items(&pool.spares[1])],
        "seats": pool.seats,
        "ghosts": pool.ghosts.count,
        "idle": [pool.idle[(pool.idle_start + at) % pool.room] for at in range(pool.idle_count)],
        "most_idle": engine.most_idle,
    }
    for strategy in (engine.policy.first, engine.policy.second):
        if strategy is not None:
            state.update(inspect_strategy(strategy))
    return state
