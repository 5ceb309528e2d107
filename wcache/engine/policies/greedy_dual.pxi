# GreedyDual-Size (Cao and Irani, 1997), which uses no predictions and is k-competitive.
# With `counting` it is GDSF (Cherkasova, 1998), which is cheaper on real traffic.

cdef enum:
    MOST_TALLY = 255


@cython.final
cdef class GreedyDual(Strategy):
    cdef Heap credits
    cdef double level  # the credit of the latest key evicted
    cdef Holdings holdings
    cdef int most_tally
    cdef double capacity

    def __cinit__(self, Pool pool, bint counting, double share=1):
        """`share` is the part of all keys that it will hear of."""
        self.most_tally = MOST_TALLY if counting else 1
        self.capacity = share * pool.capacity

    def __dealloc__(self):
        free(self.credits.memory)

    cdef int reserve(self, WeightClass* group) except -1:
        return heap_reserve(
            &self.credits, self.pool.room, &self.pool.nodes.fallback_position, sizeof(Node)
        )

    cdef void request(self, Request* request) noexcept:
        cdef Node* node = &self.pool.nodes[request.id]
        self.level *= 1 + 1e-14  # so that of two equal keys, the older goes first
        if node.flags & IN_FALLBACK:
            node.tally += node.tally < self.most_tally
            heap_change(&self.credits, request.id, self.credit(node))
            return
        while holdings_lack_room(&self.holdings, node, self.capacity):
            self.shed()
        holdings_count(&self.holdings, node, 1)
        node.tally = 1
        self.pool.hold(request.id, IN_FALLBACK)
        heap_push(&self.credits, request.id, self.credit(node))

    cdef inline double credit(self, Node* node) noexcept:
        return self.level + node.tally * weight_of(node.cost, node.size)

    cdef void remove(self, Id id) noexcept:
        if self.pool.nodes[id].flags & IN_FALLBACK:
            heap_remove(&self.credits, id)
            holdings_count(&self.holdings, &self.pool.nodes[id], -1)

    cdef void shed(self) noexcept:
        cdef Id id = self.credits.items[0].id
        self.level = self.credits.items[0].priority
        self.remove(id)
        prefetch(&self.pool.nodes[self.credits.items[0].id if self.credits.count else NONE])
        self.pool.release(id, IN_FALLBACK)

    cdef dict inspect(self):
        return {"credits": heap_items(&self.credits)}

    cdef double reload_cost(self) noexcept:
        return holdings_cost(&self.holdings, self.pool)


cdef Id greedy_dual_estimate(Pool pool) noexcept:
    """Of some resident keys drawn at random, the one that GDSF would evict first; or NONE.

    The level rises about steadily, so a key's credit lasts in proportion to tally times weight.
    """
    cdef Id[SAMPLED_VICTIMS] drawn
    cdef Id victim = NONE
    cdef Node* node
    cdef double spent, most = -1
    cdef int at
    for at in range(SAMPLED_VICTIMS):
        drawn[at] = 1 + <Id>(draw(&pool.random) * (pool.made - 1))
        prefetch(&pool.nodes[drawn[at]])
    for at in range(SAMPLED_VICTIMS):
        node = &pool.nodes[drawn[at]]
        if node.flags & RESIDENT:
            spent = <uint32_t>(pool.clock - node.profile.last) / (
                node.tally * weight_of(node.cost, node.size)
            )
            if spent > most:
                victim, most = drawn[at], spent
    return victim
