# Reads a cache's counters and entries out, and puts entries back.
#
# Making Python objects can start the garbage collector, and with it user code. So each reader
# first copies what it needs without making any.

cdef struct Saved:
    double size
    double deadline
    float cost
    Profile profile


def read_stats(Core cache not None):
    """The fields of `Stats`, with each class as a dict."""
    cdef Store store = cache.started()
    cdef Pool pool = store.engine.pool
    cdef Referee referee = store.engine.policy.referee
    cdef Tallies[CLASSES] tallies
    cdef double[CLASSES] weights, sizes
    cdef uint32_t[CLASSES] entries
    cdef uint64_t misses = store.misses, expirations = store.expirations
    cdef double miss_cost = store.miss_cost
    cdef Hits* hits = &store.engine.hits  # applying them now would change a seeded run
    cdef int at, hit, count = pool.class_count
    for at in range(count):
        tallies[at], weights[at] = pool.classes[at].tallies, pool.classes[at].weight
        entries[at], sizes[at] = pool.classes[at].entries, pool.classes[at].size
        for hit in range(hits.count):
            if pool.class_of(hits.ids[hit]) == pool.classes[at]:
                tallies[at].hits += 1
                tallies[at].saved_cost += hits.costs[hit]
    return {
        "misses": misses,
        "expirations": expirations,
        "miss_cost": miss_cost,
        "leader": "predictions" if referee.leader == FIRST else "fallback",
        "leader_changes": referee.changes,
        "classes": [
            dict(tallies[at], weight=weights[at], entries=entries[at], size=sizes[at])
            for at in range(count)
        ],
    }


def save_entries(Core cache not None):
    """In insertion order: key, value, size, cost, deadline, and decayed request counts."""
    cdef list objects = []
    cdef Store store = cache.started()
    cdef Table table = store.table
    cdef Timescale timescale = store.engine.timescale
    cdef uint32_t now = store.engine.pool.clock
    cdef Saved* saved = NULL
    cdef Id id = table.order[0].later
    cdef Py_ssize_t at, count = table.index.count
    resize(&saved, count + 1, sizeof(Saved))
    try:
        for at in range(count):
            objects.append(<object>table.entries[id].key)
            objects.append(<object>table.entries[id].value)
            saved[at].size, saved[at].deadline = table.size_of(id), table.deadline_of(id)
            saved[at].cost = table.entries[id].cost
            saved[at].profile = store.engine.pool.nodes[table.entries[id].node].profile
            id = table.order[id].later
        return [
            (
                objects[2 * at],
                objects[2 * at + 1],
                saved[at].size,
                saved[at].cost,
                saved[at].deadline,
                counts_at(&saved[at].profile, &timescale, now),
            )
            for at in range(count)
        ]
    finally:
        free(saved)


cdef tuple counts_at(Profile* key, Timescale* timescale, uint32_t now):
    cdef uint32_t age = now - key.last
    cdef int at
    return tuple([
        key.counts[at] * quick_exp2(-timescale.decays[at] * age) / ONE_COUNT for at in range(COUNTS)
    ])


def restore_entry(Core cache not None, key, value, size, cost, double deadline, counts):
    """Store an entry from `save_entries`, calling none of the user's options."""
    cdef Store store = cache.started()
    cdef Removals removed = Removals(NONE, NONE)
    cdef uint16_t[COUNTS] fixed = [min(max(int(c * ONE_COUNT), 1), 0xFFFF) for c in counts]
    cdef double now = cache.timer.seconds() if deadline < INFINITY else -INFINITY
    cdef Item item
    item.hashed, item.size, item.cost = hash_of(key), size, checked_cost(cost)
    item.now, item.deadline, item.ranked = -INFINITY, deadline, False
    item.offer = Offer(
        fingerprint(key, 0), min(item.size, 1e30), min(item.cost, 1e30), now, deadline,
        INFINITY, key_shape(key), False,
    )
    if not 0 <= item.size < INFINITY or deadline != deadline:
        raise ValueError("a saved entry is damaged")
    cache.fractional_sizes |= item.size != floor(item.size)
    store.put(store.table.find(key, item.hashed), key, value, &item, &removed)
    if not removed.first:  # so the last entry is this one
        store.engine.set_counts(store.table.entries[store.table.order[0].earlier].node, fixed)
    store.finish(&removed)


def inspect(Core cache not None):
    """The engine's state, with each entry's number, key and node, for tests."""
    cdef Table table = cache.started().table
    cdef Id id = table.order[0].later
    entries = {}
    while id:
        entries[id] = (<object>table.entries[id].key, table.entries[id].node)
        id = table.order[id].later
    state = inspect_engine(cache.store.engine)
    return {**state, "entries": entries, "deadlines": heap_items(&table.deadlines)}


def key_fingerprint(key):
    return fingerprint(key, 0)
