# A large cache applies its hits in batches, so that their reads of memory overlap.

cdef enum:
    MOST_HITS = 32  # that wait

cdef struct Hits:
    int count
    uint64_t clock  # at the latest
    Id ids[MOST_HITS]  # NONE past `count`
    float costs[MOST_HITS]


cdef class HitQueue(Ranker):
    cdef Hits hits

    cdef inline void queue_hit(self, Id id, float cost) noexcept:
        prefetch(&self.pool.nodes[id])
        self.hits.ids[self.hits.count], self.hits.costs[self.hits.count] = id, cost
        self.hits.count += 1
        self.hits.clock = self.pool.clock

    @cython.final
    cdef void apply_hit(self, Id id, float cost, double prediction) noexcept:
        cdef Tallies* tallies = &self.pool.class_of(id).tallies
        tallies.hits += 1
        tallies.saved_cost += cost
        self.note_return(id)
        self.serve(id, prediction, self.pool.nodes[id].flags, True)

    @cython.final
    cdef void apply_hits(self) noexcept:
        cdef Node* nodes = self.pool.nodes
        cdef Node* node
        cdef int at
        for at in range(self.hits.count):
            node = &nodes[self.hits.ids[at]]
            prefetch(&nodes[node.older])
            prefetch(&nodes[node.newer])
            prefetch(self.pool.by_number[node.weight_class].ranks.levels.tiers[0] + node.rank)
        for at in range(self.hits.count):
            self.apply_hit(self.hits.ids[at], self.hits.costs[at], 0)
        memset(&self.hits, 0, sizeof(Hits))

    cdef inline bint settle(self, Id id) noexcept:
        """Apply the hits if one of them is this key's, and return whether one was."""
        cdef int at, found = 0
        for at in range(MOST_HITS):
            found |= self.hits.ids[at] == id
        if found:
            self.apply_hits()
        return found

    @cython.final
    cdef double latest_wait(self) noexcept:
        """The prediction at the latest request, without applying it early."""
        if self.hits.count == 0 or self.hits.clock != self.pool.clock:
            return self.last_wait
        cdef Profile key = self.pool.nodes[self.hits.ids[self.hits.count - 1]].profile
        key.doubt = 0
        observe(&key, &self.timescale, self.pool.clock)
        return self.wait_at(self.learner.log2_rate(&key, 0))
