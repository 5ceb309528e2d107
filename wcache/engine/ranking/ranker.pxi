# Scores keys, and keeps their ranks in step with the scores.

cdef struct Request:
    Id id
    WeightClass* group
    uint32_t rank  # before the update; past every cursor for a key that had none
    bint ranked  # it had a rank
    uint8_t flags  # before the update


@cython.final
cdef class Ranker:
    cdef Pool pool
    cdef Learner learner  # None under a callable predictor
    cdef Timescale timescale
    cdef Lifetimes lifetimes
    cdef uint32_t scan_length
    cdef uint32_t learning_limit  # keys whose hash is at most this are learned from
    cdef float price  # the mean worth of recent victims
    cdef int evictions  # how many that mean covers
    cdef double last_wait  # predicted for the key served last, in look-ups
    cdef uint32_t most_idle  # ghosts

    def __cinit__(self, Pool pool not None, Forest forest):
        self.pool = pool
        self.learner = None if forest is None else Learner(forest)
        self.price = 1000
        self.rescale()

    def __dealloc__(self):
        free(self.lifetimes.ends)

    cdef inline void note_return(self, Id id) noexcept:
        cdef WeightClass* group = self.pool.class_of(id)
        group.tallies.surprises += not ranks_is_expected_first(
            &group.ranks, self.pool.nodes[id].rank
        )
        self.learn(id, True)

    cdef inline Request promote(self, Id id, double prediction, bint observed) noexcept:
        """Move the key to the first rank."""
        cdef Pool pool = self.pool
        cdef Node* node = &pool.nodes[id]
        cdef WeightClass* group = pool.class_of(id)
        cdef Request request = Request(id, group, node.rank, node.flags & RANKED, node.flags)
        cdef Id[CURSORS] leavers
        cdef double priority
        cdef float log2_rate
        cdef bint short_chains = pool.mode >= SHORT_CHAINS
        if request.ranked:
            ages_remove(&group.ages, pool.nodes, id)
        else:
            request.rank = group.ranks.count
            group.ranks.keys += 1
            group.ranks.size += node.size
            node.flags |= RANKED
        ages_append(&group.ages, pool.nodes, id)
        if observed:
            node.profile.scan_halvings = scan_count(
                &self.scan_length,
                self.evictions and node.profile.counts[COUNTS - 1] == 0,
                self.timescale.entries,
            )
            observe(&node.profile, &self.timescale, pool.clock)
        node.profile.last = pool.clock
        if pool.mode == EXACT_TIMES:
            self.last_wait = prediction - pool.lookups + 1
            if self.lifetimes.room and self.last_wait > self.life_left(id):
                prediction = INFINITY  # it will have expired by then
            priority = -min(prediction, 1e308)  # minus infinity is a hole
        else:
            log2_rate = self.learner.log2_rate(&node.profile, 0)
            self.last_wait = self.wait_at(log2_rate)
            priority = self.level(id, group, log2_rate)
        if short_chains and ranks_is_deep_inside(&group.ranks, request.rank):
            ranks_reprioritise(&group.ranks, request.rank, priority)
        else:
            ranks_promote(
                &group.ranks, pool.nodes, id, request.rank, priority, leavers, short_chains
            )
            cursors_exchange(pool, &group.ranks, id, request.rank, leavers)
        return request

    cdef inline void reorder_if_candidate(self, Id id) noexcept:
        if self.pool.nodes[id].flags & (RESIDENT | IN_PREDICTIVE) == RESIDENT:
            heap_change(&self.pool.candidates[<int>PREDICTIVE], id, self.pool.worth(id))

    cdef inline double wait_at(self, float log2_rate) noexcept:
        """In look-ups."""
        return self.timescale.entries * quick_exp2(-log2_rate)

    cdef inline double life_left(self, Id id) noexcept:
        return self.lifetimes.ends[id] - self.pool.clock

    cdef inline int level(self, Id id, WeightClass* group, float log2_rate) noexcept:
        if self.lifetimes.room:
            log2_rate = lifetimes_discount(log2_rate, self.life_left(id) / self.timescale.entries)
        cdef float price = self.price if self.pool.mode >= SHORT_CHAINS else INFINITY
        return class_level(group, &self.pool.nodes[id], log2_rate, price)

    cdef inline void rescore(self, Id id) noexcept:
        cdef WeightClass* group = self.pool.class_of(id)
        cdef Node* node = &self.pool.nodes[id]
        cdef float log2_rate = self.learner.log2_rate(&node.profile, node.bucket)
        ranks_reprioritise(&group.ranks, node.rank, self.level(id, group, log2_rate))
        self.reorder_if_candidate(id)

    cdef inline void learn(self, Id id, bint returned) noexcept:
        """The key's stay in its age bucket is over."""
        cdef Node* node = &self.pool.nodes[id]
        if node.link.hash > self.learning_limit or self.learner is None:
            return
        if node.profile.scan_halvings:
            return
        cdef double age = <uint32_t>(self.pool.clock - node.profile.last) / self.timescale.entries
        age = min(max(age, LEAST_EXPOSURE), AGE_EDGES[node.bucket + 1])
        cdef double exposure = max(age - AGE_EDGES[node.bucket], 0)
        self.learner.learn(&node.profile, node.bucket, exposure, returned)

    cdef inline void unrank(self, Id id) noexcept:
        cdef WeightClass* group = self.pool.class_of(id)
        ranks_remove(&group.ranks, &self.pool.nodes[id])
        ages_remove(&group.ages, self.pool.nodes, id)
        self.pool.nodes[id].flags &= QUEUED

    cdef inline bint age(self, Id id) noexcept:
        """The key has outgrown its age bucket. Return whether it was scored again."""
        cdef Node* node = &self.pool.nodes[id]
        self.learn(id, False)
        node.bucket += 1
        if (
            self.pool.mode >= SHORT_CHAINS
            and not node.flags & (RESIDENT | IN_PRICE_SPLIT)
            and self.pool.worth(id) < self.price - HOPELESS_DOUBLINGS
        ):
            return False
        self.rescore(id)
        return True

    cdef inline void note_eviction(self, Id id) noexcept:
        self.evictions += self.evictions < PRICES_AVERAGED
        self.price += (self.pool.worth(id) - self.price) / self.evictions

    cdef inline void rescale(self) noexcept:
        """Keep K near the number of entries that a full cache would hold."""
        cdef Pool pool = self.pool
        cdef double scale = pool.capacity * (pool.entries / pool.size if pool.size > 0 else 1)
        scale = min(max(scale, <double>LEAST_SCALE), max(pool.entries, <double>MOST_GUESSED_SCALE))
        if (1 - SCALE_SLACK) * scale < self.timescale.entries < (1 + SCALE_SLACK) * scale:
            return
        timescale_set(&self.timescale, scale)
        self.learning_limit = <uint32_t>(0xFFFFFFFFU * min(LEARNED_ENTRIES / scale, 1))
        self.most_idle = <uint32_t>(
            max(EXACT_IDLE_PER_ENTRY * scale, <double>EXACT_IDLE)
            if pool.mode == EXACT_TIMES
            else max(
                scale / ENTRIES_PER_IDLE_GHOST,
                min(SMALL_IDLE_PER_ENTRY * scale, <double>SMALL_IDLE),
            )
        )
