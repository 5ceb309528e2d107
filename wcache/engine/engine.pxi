# Runs each request through the predictor, the ranks and the policy. It knows keys only by
# fingerprint, and entries only by the number that their owner gives them.

cdef struct Offer:  # a value that is to be stored
    uint64_t fingerprint
    float size
    float cost  # negative if unknown
    double now  # by the cache's timer
    double deadline
    double prediction  # from a callable
    uint8_t shape
    bint missed  # a look-up missed it


cdef struct ClassCounts:
    double weight
    uint32_t entries
    double size
    Tallies tallies

cdef struct Counts:
    bint predictions_lead
    uint64_t leader_changes
    int class_count
    ClassCounts classes[CLASSES]


@cython.final
cdef class Engine:
    cdef Pool pool
    cdef Ranker ranker
    cdef Policy policy
    cdef Hits hits
    cdef History history
    cdef Costs costs
    cdef Id next_victim  # in a large cache, the likely one
    cdef uint32_t until_upkeep

    def __cinit__(self, double capacity, bint unit_sizes, Forest forest, policy, uint64_t seed):
        cdef Recipe recipe = recipe_named(policy)
        cdef Mode mode = LEVELS
        if forest is None:
            mode = EXACT_TIMES
        elif recipe.tuned and unit_sizes:
            mode = BATCHES if capacity >= LARGE else SHORT_CHAINS
        self.pool = Pool(capacity, unit_sizes, mode, seed)
        self.policy = Policy(self.pool, recipe)
        self.ranker = Ranker(self.pool, forest)

    def __dealloc__(self):
        history_free(&self.history)

    # What the mapping may call.

    cdef inline double capacity(self) noexcept:
        return self.pool.capacity

    cdef inline double most_entries(self) noexcept:
        return self.pool.most_entries()

    cdef inline uint64_t lookups(self) noexcept:
        return self.pool.lookups

    cdef inline uint64_t fingerprint_of(self, Id id) noexcept:
        return node_fingerprint(&self.pool.nodes[id])

    cdef inline float cost_of(self, Id id) noexcept:
        return self.pool.nodes[id].cost

    cdef inline bint uses_shape(self) noexcept:
        return self.ranker.learner is not None and self.ranker.learner.forest.uses_shape

    cdef inline void set_shape(self, Id id, uint8_t shape) noexcept:
        self.pool.nodes[id].profile.bins[<int>SHAPE] = shape

    cdef int use_model(self, Forest forest) except -1:
        if self.pool.mode == EXACT_TIMES:
            raise ValueError("a cache with a callable predictor cannot load a model")
        self.ranker.learner = Learner(forest)
        return 0

    cdef inline Id find_request(self, Offer* offer) noexcept:
        """The ghost that `request` returned for this offer, if nothing has changed it since."""
        cdef Id id = self.pool.find_ghost(offer.fingerprint)
        return id if self.pool.nodes[id].size == offer.size else NONE

    cdef inline void count_miss(self, Id id, double cost) noexcept:
        self.pool.class_of(id).tallies.misses += 1
        self.pool.class_of(id).tallies.miss_cost += cost

    cdef void read_counts(self, Counts* counts) noexcept:
        cdef WeightClass* group
        cdef ClassCounts* row
        cdef int at, hit
        counts.predictions_lead = self.policy.referee.leader == PREDICTIVE
        counts.leader_changes = self.policy.referee.changes
        counts.class_count = self.pool.class_count
        for at in range(counts.class_count):
            group, row = self.pool.classes[at], &counts.classes[at]
            row[0] = ClassCounts(group.weight, group.entries, group.size, group.tallies)
            for hit in range(self.hits.count):  # applying them now would change a seeded run
                if self.pool.class_of(self.hits.ids[hit]) == group:
                    row.tallies.hits += 1
                    row.tallies.saved_cost += self.hits.costs[hit]

    cdef void read_popularity(self, Id id, float* counts) noexcept:
        """The key's decayed counts of requests, as of now."""
        cdef Profile* key = &self.pool.nodes[id].profile
        cdef uint32_t age = self.pool.clock - key.last
        cdef int at
        for at in range(COUNTS):
            counts[at] = (
                key.counts[at] * quick_exp2(-self.ranker.timescale.decays[at] * age) / ONE_COUNT
            )

    cdef double latest_wait(self) noexcept:
        """The prediction at the latest request, without applying it early."""
        if self.hits.count == 0 or self.hits.clock != self.pool.clock:
            return self.ranker.last_wait
        cdef Profile key = self.pool.nodes[self.hits.ids[self.hits.count - 1]].profile
        key.scan_halvings = 0
        observe(&key, &self.ranker.timescale, self.pool.clock)
        return self.ranker.wait_at(self.ranker.learner.log2_rate(&key, 0))

    cdef inline void hit(self, Id id, float cost, double prediction) noexcept:
        self.pool.clock += 1
        self.pool.lookups += 1
        if self.pool.mode == BATCHES:
            hits_add(&self.hits, self.pool, id, cost)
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
            past.kept = self.pool.nodes[id].status.evicted_at - past.profile.last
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
            self.ranker.note_return(id)
            if self.ranker.lifetimes.room and self.ranker.life_left(id) <= 0:
                self.unrank(id)  # no cache could have kept it
                held = 0
        else:
            id = self.pool.new_ghost(offer.fingerprint)
            self.pool.nodes[id].profile = past.profile
        self.describe(id, group, cost, offer)
        self.serve(id, offer.prediction, held, True)
        self.pool.nodes[id].status.evicted_at = now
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
            self.serve(id, -priority, IN_PREDICTIVE | IN_FALLBACK, False)
        elif self.ranker.learner is not None:
            self.rescore(id)
        return id

    cdef inline void admit(self, Id id, Id owner) noexcept:
        self.pool.make_resident(id, owner)
        self.upkeep()

    cdef inline Id victim(self) noexcept:
        """The owner of the key to evict. Some key must be resident."""
        cdef Id id = self.next_victim
        self.next_victim = NONE
        if self.pool.nodes[id].flags & (RESIDENT | IN_PREDICTIVE) != RESIDENT:
            id = self.policy.victim(self.pool)
        if self.settle(id):
            id = self.policy.victim(self.pool)
        return self.pool.nodes[id].link.next

    cdef inline Id foresee_victim(self) noexcept:
        """Choose the next victim now, so that its owner can be fetched meanwhile; or NONE."""
        cdef Heap* candidates = &self.pool.candidates[<int>PREDICTIVE]
        if self.pool.mode == BATCHES and candidates.count and not self.policy.referee.leader:
            self.next_victim = candidates.items[0].id
            return self.pool.nodes[self.next_victim].link.next
        return NONE

    cdef inline void evict(self, Id id) noexcept:
        self.settle(id)
        self.pool.class_of(id).tallies.evictions += 1
        self.ranker.note_eviction(id)
        self.pool.make_ghost(id)
        self.pool.nodes[id].status.evicted_at = self.pool.clock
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
        self.pool.nodes[id].profile.scan_halvings = self.ranker.scan_length = 0
        if self.ranker.learner is not None:
            self.rescore(id)

    # Private.

    cdef void serve(self, Id id, double prediction, uint8_t held, bint observed) noexcept:
        """`held` has the flags of the strategies that would have had a hit."""
        cdef Request request = self.ranker.promote(id, prediction, observed)
        self.policy.request(self.pool, &request, held)
        self.ranker.reorder_if_candidate(id)

    cdef void apply_hit(self, Id id, float cost, double prediction) noexcept:
        cdef Tallies* tallies = &self.pool.class_of(id).tallies
        tallies.hits += 1
        tallies.saved_cost += cost
        self.ranker.note_return(id)
        self.serve(id, prediction, self.pool.nodes[id].flags, True)

    cdef void apply_hits(self) noexcept:
        cdef int at
        hits_prefetch(&self.hits, self.pool)
        for at in range(self.hits.count):
            self.apply_hit(self.hits.ids[at], self.hits.costs[at], 0)
        memset(&self.hits, 0, sizeof(Hits))

    cdef inline bint settle(self, Id id) noexcept:
        """Apply the hits if one of them is this key's, and return whether one was."""
        if not hits_include(&self.hits, id):
            return False
        self.apply_hits()
        return True

    cdef inline void rescore(self, Id id) noexcept:
        self.ranker.rescore(id)
        self.policy.predictive.rescored(id)

    cdef inline void unrank(self, Id id) noexcept:
        self.policy.remove(id)
        self.ranker.unrank(id)

    cdef void age_keys(self) noexcept:
        cdef Id[UPKEEP_BATCH] batch
        cdef int at, count = ages_collect(self.pool, self.ranker.timescale.edges, batch)
        for at in range(count):
            if self.ranker.age(batch[at]):
                self.policy.predictive.rescored(batch[at])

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
        if offer.deadline < INFINITY or self.ranker.lifetimes.room:
            lifetimes_reserve(&self.ranker.lifetimes, self.pool.room)
        return group

    cdef inline void describe(self, Id id, WeightClass* group, float cost, Offer* offer) noexcept:
        """Give a ghost its new cost and size. With another class or size, it is a new page."""
        cdef Node* node = &self.pool.nodes[id]
        if node.flags & RANKED and (node.weight_class != group.number or node.size != offer.size):
            self.unrank(id)
        node.weight_class = group.number
        node.cost = cost
        node.size = offer.size
        node.profile.extra_weight = class_excess(group, cost, offer.size)
        node.profile.bins[<int>SIZE] = size_bin(offer.size)
        node.profile.bins[<int>SHAPE] = offer.shape
        if self.ranker.lifetimes.room:
            self.ranker.lifetimes.ends[id] = lifetimes_end(
                &self.ranker.lifetimes, self.pool.clock, offer.now, offer.deadline,
                self.ranker.timescale.entries,
            )

    cdef void retire(self, Id id) noexcept:
        """Shrink a ghost to a record in the history."""
        cdef Node* node = &self.pool.nodes[id]
        self.ranker.learn(id, False)
        self.fit_history()
        history_put(
            &self.history,
            node_fingerprint(node),
            self.pool.clock,
            &node.profile,
            node.cost,
            node.status.evicted_at - node.profile.last,
        )
        self.unrank(id)
        self.pool.drop_ghost(id)

    cdef inline void fit_history(self) noexcept:
        cdef float scale = self.ranker.timescale.entries
        history_fit(&self.history, min(scale, self.pool.made), scale)

    cdef inline void upkeep(self) noexcept:
        """The work that no one request causes, in small batches."""
        if self.until_upkeep:
            self.until_upkeep -= 1
            return
        cdef int period = <int>(self.ranker.timescale.entries / ENTRIES_PER_UPKEEP_STEP)
        self.until_upkeep = clamp(period, 1, MOST_HITS) - 1
        if self.hits.count:
            self.apply_hits()
        self.ranker.rescale()
        if self.ranker.learner is not None:
            self.age_keys()
        self.drop_ghosts()

    cdef void drop_ghosts(self) noexcept:
        """The nodes are long out of the processor's caches, so ask for them all first."""
        cdef Pool pool = self.pool
        cdef Id[UPKEEP_BATCH] batch
        cdef Node* node
        cdef int at, count = min(<int>pool.idle_count - <int>self.ranker.most_idle, UPKEEP_BATCH)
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
