# Scores keys, keeps their ranks in step with the scores, and tells the policy.

cdef enum:
    HOPELESS = 2  # doublings of worth below the price


cdef class Ranker:
    cdef Pool pool
    cdef Policy policy
    cdef Learner learner  # None under a callable predictor
    cdef Timescale timescale
    cdef Lifetimes lifetimes
    cdef uint32_t scan_length
    cdef uint32_t learning_limit  # keys whose hash is at most this are learned from
    cdef float price  # the mean worth of recent victims
    cdef int evictions  # how many that mean covers
    cdef double last_wait  # predicted for the key served last, in look-ups

    cdef inline void note_return(self, Id id) noexcept:
        cdef WeightClass* group = self.pool.class_of(id)
        group.tallies.surprises += not ranks_is_expected_first(
            &group.ranks, self.pool.nodes[id].rank
        )
        self.learn(id, True)

    @cython.final
    cdef void serve(self, Id id, double prediction, uint8_t held, bint observed) noexcept:
        """Move the key to the first rank, and let the policy answer."""
        cdef Pool pool = self.pool
        cdef Node* node = &pool.nodes[id]
        cdef WeightClass* group = pool.class_of(id)
        cdef Request request = Request(id, group, node.rank, node.flags & RANKED, node.flags)
        cdef Id[CURSORS] leavers
        cdef double priority
        cdef float log2_rate
        if request.ranked:
            ages_remove(&group.ages, pool.nodes, id)
        else:
            request.rank = group.ranks.count
            group.ranks.keys += 1
            group.ranks.size += node.size
            node.flags |= RANKED
        ages_append(&group.ages, pool.nodes, id)
        if observed:
            node.profile.doubt = scan_doubt(
                &self.scan_length,
                self.evictions and node.profile.counts[COUNTS - 1] == 0,
                self.timescale.entries,
            )
            observe(&node.profile, &self.timescale, pool.clock)
        node.profile.last = pool.clock
        if pool.exact:
            self.last_wait = prediction - pool.lookups + 1
            if self.lifetimes.room and self.last_wait > self.life_left(id):
                prediction = INFINITY  # it will have expired by then
            priority = -min(prediction, 1e308)  # minus infinity is a hole
        else:
            log2_rate = self.learner.log2_rate(&node.profile, 0)
            self.last_wait = self.wait_at(log2_rate)
            priority = self.level(id, group, log2_rate)
        if pool.relaxed and ranks_is_deep_inside(&group.ranks, request.rank):
            ranks_reprioritise(&group.ranks, request.rank, priority)
        else:
            ranks_promote(
                &group.ranks, pool.nodes, id, request.rank, priority, leavers, pool.relaxed
            )
            cursors_exchange(pool, &group.ranks, id, request.rank, leavers)
        self.policy.request(pool, &request, held)
        self.reorder_if_spare(id)

    cdef inline void reorder_if_spare(self, Id id) noexcept:
        if self.pool.nodes[id].flags & (RESIDENT | IN_FIRST) == RESIDENT:
            heap_change(&self.pool.spares[0], id, self.pool.worth(id))

    cdef inline double wait_at(self, float log2_rate) noexcept:
        """In look-ups."""
        return self.timescale.entries * quick_exp2(-log2_rate)

    cdef inline double life_left(self, Id id) noexcept:
        return self.lifetimes.ends[id] - self.pool.clock

    cdef inline int level(self, Id id, WeightClass* group, float log2_rate) noexcept:
        if self.lifetimes.room:
            log2_rate = lifetimes_discount(log2_rate, self.life_left(id) / self.timescale.entries)
        return class_level(
            group, &self.pool.nodes[id], log2_rate, self.price if self.pool.relaxed else INFINITY
        )

    cdef inline void rescore(self, Id id, WeightClass* group) noexcept:
        cdef Node* node = &self.pool.nodes[id]
        cdef float log2_rate = self.learner.log2_rate(&node.profile, node.bucket)
        ranks_reprioritise(&group.ranks, node.rank, self.level(id, group, log2_rate))
        self.reorder_if_spare(id)
        self.policy.first.rescored(id)

    cdef inline void learn(self, Id id, bint returned) noexcept:
        """The key's stay in its age bucket is over."""
        cdef Node* node = &self.pool.nodes[id]
        if node.link.hash > self.learning_limit or self.learner is None or node.profile.doubt:
            return
        cdef double age = <uint32_t>(self.pool.clock - node.profile.last) / self.timescale.entries
        age = min(max(age, LEAST_EXPOSURE), AGE_EDGES[node.bucket + 1])
        cdef double exposure = max(age - AGE_EDGES[node.bucket], 0)
        self.learner.learn(&node.profile, node.bucket, exposure, returned)

    cdef inline void unrank(self, Id id) noexcept:
        cdef WeightClass* group = self.pool.class_of(id)
        self.policy.remove(id)
        ranks_remove(&group.ranks, &self.pool.nodes[id])
        ages_remove(&group.ages, self.pool.nodes, id)
        self.pool.nodes[id].flags &= QUEUED

    @cython.final
    cdef void age_keys(self) noexcept:
        cdef Pool pool = self.pool
        cdef WeightClass* group
        cdef Id[BATCH] batch
        cdef Id id
        cdef int at, count = ages_collect(pool, self.timescale.edges, batch)
        for at in range(count):
            id = batch[at]
            group = pool.class_of(id)
            self.learn(id, False)
            pool.nodes[id].bucket += 1
            # A ghost that is far below the price already has no say in any eviction.
            if (
                pool.nodes[id].flags & (RESIDENT | IN_PRICE_SPLIT)
                or not pool.relaxed
                or pool.worth(id) >= self.price - HOPELESS
            ):
                self.rescore(id, group)
