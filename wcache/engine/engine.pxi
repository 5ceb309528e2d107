# Runs each request through the predictor, the ranks and the policy. It knows keys only by
# fingerprint, and entries only by the number that their owner gives them.

cdef enum:
    UPKEEP_PERIOD = MOST_HITS  # requests
    LEARNED_ENTRIES = 1000  # a larger cache learns from a sample of keys, as if it had this size

cdef struct Offer:  # a value that is to be stored
    uint64_t fingerprint
    float size
    float cost  # negative if unknown
    double now  # by the cache's timer
    double deadline
    double prediction  # from a callable
    uint8_t shape
    bint missed  # a look-up missed it


@cython.final
cdef class Engine(HitQueue):
    cdef History history
    cdef Costs costs
    cdef Id doomed  # in a large cache, the likely next victim
    cdef uint32_t until_upkeep
    cdef uint32_t most_idle

    def __cinit__(self, double capacity, bint unit_sizes, Forest forest, policy, uint64_t seed):
        self.pool = Pool()
        self.pool.capacity = capacity
        self.pool.unit_sizes = unit_sizes
        self.pool.exact = forest is None
        self.pool.random = seed
        self.policy = Policy(self.pool, policy)
        self.learner = None if forest is None else Learner(forest)
        self.price = 1000
        self.rescale()

    def __dealloc__(self):
        history_free(&self.history)
        free(self.lifetimes.ends)

    cdef inline void hit(self, Id id, float cost, double prediction) noexcept:
        self.pool.clock += 1
        self.pool.lookups += 1
        if self.pool.large:
            self.queue_hit(id, cost)
        else:
            self.apply_hit(id, cost, prediction)
        self.upkeep()

    cdef inline void miss(self, uint64_t fingerprint) noexcept:
        """The policy hears of the request with the store, when its cost and size are known."""
        self.pool.clock += 1
        self.pool.lookups += 1
        prefetch(index_bucket(&self.pool.ghosts, <uint32_t>fingerprint))
        prefetch(records_set(&self.history.current, fingerprint))

    cdef Id request(self, Offer* offer) except NONE:
        """Rank a key that is not resident, and return its ghost for `admit`."""
        cdef Recollection past
        cdef Id id = self.pool.find_ghost(offer.fingerprint)
        cdef uint32_t now = self.pool.clock + (not offer.missed)
        cdef uint8_t held = 0
        if id:
            past.profile = self.pool.nodes[id].profile
            past.cost = self.pool.nodes[id].cost
            past.kept = self.pool.nodes[id].first_slot - past.profile.last
            held = self.pool.nodes[id].flags
        else:
            history_take(&self.history, offer.fingerprint, now, &past)
        cdef float cost = self.estimate(offer, past.cost)
        cdef WeightClass* group = self.reserve(cost, offer)
        self.pool.clock += not offer.missed
        if offer.missed and past.kept and ages_holds_idler(
            &group.ages, self.pool.nodes, now, now - past.profile.last - past.kept
        ):
            group.tallies.surprise_misses += 1
        if id:
            self.note_return(id)
            if self.lifetimes.room and self.life_left(id) <= 0:  # no cache could have kept it
                self.unrank(id)
                held = 0
        else:
            id = self.pool.new_ghost(offer.fingerprint)
            self.pool.nodes[id].profile = past.profile
        self.describe(id, group, cost, offer)
        self.serve(id, offer.prediction, held, True)
        self.pool.nodes[id].first_slot = now
        self.pool.note_if_idle(id)
        return id

    cdef Id revise(self, Id id, Offer* offer) except NONE:
        """A resident key gets a new value, which is no request. Return its ghost for `admit`."""
        self.settle(id)
        cdef float cost = self.estimate(offer, self.pool.nodes[id].cost)
        cdef WeightClass* group = self.reserve(cost, offer)
        cdef Node* node = &self.pool.nodes[id]
        cdef double priority = ranks_priority(&self.pool.class_of(id).ranks, node.rank)
        self.pool.make_ghost(id)
        self.describe(id, group, cost, offer)
        if not node.flags & RANKED:
            self.serve(id, -priority, IN_FIRST | IN_SECOND, False)
        elif self.learner is not None:
            self.rescore(id, group)
        return id

    cdef inline void admit(self, Id id, Id owner) noexcept:
        self.pool.make_resident(id, owner)
        self.upkeep()

    cdef inline Id victim(self) noexcept:
        """The owner of the key to evict. Some key must be resident."""
        cdef Id id = self.doomed
        self.doomed = NONE
        if self.pool.nodes[id].flags & (RESIDENT | IN_FIRST) != RESIDENT:
            id = self.policy.victim(self.pool)
        if self.settle(id):
            id = self.policy.victim(self.pool)
        return self.pool.nodes[id].link.next

    cdef inline Id foresee_victim(self) noexcept:
        """Choose the next victim now, so that its owner can be fetched meanwhile; or NONE."""
        if self.pool.large and self.pool.spares[0].count and self.policy.referee.leader == FIRST:
            self.doomed = self.pool.spares[0].items[0].id
            return self.pool.nodes[self.doomed].link.next
        return NONE

    cdef inline void evict(self, Id id) noexcept:
        self.settle(id)
        self.pool.class_of(id).tallies.evictions += 1
        self.evictions += self.evictions < 64
        self.price += (self.pool.worth(id) - self.price) / self.evictions
        self.pool.make_ghost(id)
        self.pool.nodes[id].first_slot = self.pool.clock
        self.pool.note_if_idle(id)
        if self.pool.capacity >= 1e300:  # unbounded, so no simulated cache would ever let it go
            self.retire(id)

    cdef void delete(self, Id id) noexcept:
        """No cache could hold the key any longer, so only its history stays."""
        self.settle(id)
        self.pool.make_ghost(id)
        self.retire(id)

    cdef void set_counts(self, Id id, uint16_t* counts) noexcept:
        """Give a key the popularity that it had in the cache that this one is a copy of."""
        memcpy(self.pool.nodes[id].profile.counts, counts, COUNTS * sizeof(uint16_t))
        self.pool.nodes[id].profile.doubt = self.scan_length = 0
        if self.learner is not None:
            self.rescore(id, self.pool.class_of(id))

    cdef inline float estimate(self, Offer* offer, float earlier) noexcept:
        if offer.cost >= 0:
            return costs_smooth(&self.costs, offer.cost, earlier)
        return earlier if earlier > 0 and self.costs.seen else costs_typical(&self.costs)

    cdef inline WeightClass* reserve(self, float cost, Offer* offer) except NULL:
        cdef int number = class_number(cost, offer.size)
        cdef WeightClass* group = self.pool.by_number[number]
        if group == NULL:
            group = self.pool.open_class(number)
        ranks_reserve(&group.ranks)
        try:
            if self.pool.unused == NONE and self.pool.made >= self.pool.room:
                self.pool.grow()
        finally:  # the nodes may have moved even if that failed
            self.policy.reserve(group)
        if offer.deadline < INFINITY or self.lifetimes.room:
            lifetimes_reserve(&self.lifetimes, self.pool.room)
        return group

    cdef inline void describe(self, Id id, WeightClass* group, float cost, Offer* offer) noexcept:
        """Give a ghost its new cost and size. With another class or size, it is a new page."""
        cdef Node* node = &self.pool.nodes[id]
        if node.flags & RANKED and (node.weight_class != group.number or node.size != offer.size):
            self.unrank(id)
        node.weight_class = group.number
        node.cost = cost
        node.size = offer.size
        node.profile.heavier = class_excess(group, cost, offer.size)
        node.profile.bins[<int>SIZE] = size_bin(offer.size)
        node.profile.bins[<int>SHAPE] = offer.shape
        if self.lifetimes.room:
            self.lifetimes.ends[id] = lifetimes_end(
                &self.lifetimes, self.pool.clock, offer.now, offer.deadline, self.timescale.entries
            )

    cdef void retire(self, Id id) noexcept:
        """Shrink a ghost to a record in the history."""
        cdef Node* node = &self.pool.nodes[id]
        self.learn(id, False)
        self.fit_history()
        history_put(
            &self.history,
            node_fingerprint(node),
            self.pool.clock,
            &node.profile,
            node.cost,
            node.first_slot - node.profile.last,
        )
        self.unrank(id)
        self.pool.drop_ghost(id)

    cdef inline void fit_history(self) noexcept:
        cdef float scale = self.timescale.entries
        history_fit(&self.history, min(scale, self.pool.made), scale)

    cdef inline void upkeep(self) noexcept:
        """The work that no one request causes, in small batches."""
        if self.until_upkeep:
            self.until_upkeep -= 1
            return
        self.until_upkeep = clamp(<int>(self.timescale.entries / 128), 1, UPKEEP_PERIOD) - 1
        if self.hits.count:
            self.apply_hits()
        self.rescale()
        if self.learner is not None:
            self.age_keys()
        self.drop_ghosts()

    cdef void drop_ghosts(self) noexcept:
        """The nodes are long out of the processor's caches, so ask for them all first."""
        cdef Pool pool = self.pool
        cdef Id[BATCH] batch
        cdef Node* node
        cdef int at, count = min(<int>pool.idle_count - <int>self.most_idle, BATCH)
        if count <= 0:
            return
        self.fit_history()
        if not history_is_ready(&self.history):
            return
        for at in range(count):
            batch[at] = pool.pop_idle()
            node = &pool.nodes[batch[at]]
            prefetch(records_set(&self.history.current, node_fingerprint(node)))
            prefetch(index_bucket(&pool.ghosts, node.link.hash))
            prefetch(&pool.nodes[node.older])
            prefetch(&pool.nodes[node.newer])
        for at in range(count):
            if batch[at]:
                self.retire(batch[at])

    cdef inline void rescale(self) noexcept:
        """Keep K near the number of entries that a full cache would hold."""
        cdef Pool pool = self.pool
        cdef double scale = pool.capacity * (pool.entries / pool.size if pool.size > 0 else 1)
        scale = min(max(scale, 8), max(pool.entries, 1 << 22))
        if 0.95 * scale < self.timescale.entries < 1.05 * scale:
            return
        timescale_set(&self.timescale, scale)
        self.most_idle = <uint32_t>(
            max(2 * scale, 4096) if pool.exact else max(scale / 8, min(8 * scale, 1024))
        )
        self.learning_limit = <uint32_t>(0xFFFFFFFFU * min(LEARNED_ENTRIES / scale, 1))
