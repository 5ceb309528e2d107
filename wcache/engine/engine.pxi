# Runs each request through the predictor, the ranks and the policy. It knows keys only by
# fingerprint, and entries only by the number that their owner gives them.

cdef struct ClassCounts:
    double weight
    uint32_t entries
    double size
    Tallies tallies

cdef struct Counts:
    bint predictions_lead
    uint64_t leader_changes
    const char* rule
    double lead_over_lru
    double stalls_applied  # is in the classes' saved costs, where `stalls_due` should be
    double stalls_due
    bint compares_sizes
    bint knows_other_sizes
    double cost_ratios[TRIALS]  # at each of the TRIAL_FACTORS
    int class_count
    ClassCounts classes[CLASSES + 1]


@cython.final
@cython.no_gc
cdef class Engine:
    cdef Pool pool
    cdef Ranker ranker
    cdef Policy policy
    cdef Hits hits
    cdef History history
    cdef Costs costs
    cdef Stalls stalls
    cdef Stake stake
    cdef OtherSizes other_sizes  # None unless the capacity is in bytes
    cdef str policy_name
    cdef double lead_over_lru  # what LRU would have paid, less what was paid
    cdef Id next_victim  # in a large cache, the likely one
    cdef uint32_t until_upkeep
    cdef uint64_t last_store  # by the clock
    cdef uint64_t calm_since  # the clock since which hits have not been scored, or 0
    cdef bint waking
    cdef bint queues_hits
    cdef Id latest  # the key requested last
    cdef double latest_prediction  # for it, from a callable

    def __cinit__(self, double capacity, bint unit_sizes, Forest forest, policy, uint64_t seed):
        cdef Recipe recipe = recipe_named(policy)
        cdef Mode mode = LEVELS
        if forest is None:
            mode = EXACT_TIMES
        elif recipe.tuned:
            mode = SHORTCUTS
        self.pool = Pool(capacity, unit_sizes, mode, seed)
        self.policy = Policy(self.pool, recipe)
        self.ranker = Ranker(self.pool, forest)
        self.policy_name, self.stake.is_settled = str(policy), mode != SHORTCUTS
        if mode != SHORTCUTS:
            self.wake()

    def __dealloc__(self):
        history_free(&self.history)
        free(self.hits.ids)
        free(self.stalls.bands)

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

    cdef inline int latest_height(self) noexcept:
        return node_height(&self.pool.nodes[self.latest]) if self.latest else 0

    cdef inline bint uses_shape(self) noexcept:
        return self.ranker.learner is not None and self.ranker.learner.forest.uses_shape

    cdef inline void set_shape(self, Id id, uint8_t shape) noexcept:
        self.pool.nodes[id].profile.bins[<int>SHAPE] = shape

    cdef int use_model(self, Forest forest) except -1:
        if self.pool.mode == EXACT_TIMES:
            raise ValueError("a cache with a callable predictor cannot load a model")
        cdef Learner learner = Learner(forest)
        if not self.pool.asleep:
            learner.start()
        self.ranker.learner, self.ranker.stays_learned = learner, 0
        return 0

    cdef inline void be_frugal(self) noexcept:
        """Its own memory counts against the capacity."""
        self.history.frugal = self.pool.frugal = True
        self.pool.shadowed = FEWEST_SHADOWED

    cdef inline void expect_checkpoints(self) noexcept:
        self.history.is_saved = True

    cdef int compare_sizes(self) except -1:
        """Estimate from now on what other capacities would pay."""
        if self.other_sizes is None and 0 < self.pool.capacity < 1e300:
            self.other_sizes = OtherSizes(self.pool.capacity, sampled_entries(self.pool))
        return 0

    cdef inline float saving(self, float cost) noexcept:
        """What a hit on an entry of this cost saves."""
        return stalls_saving(&self.stalls, cost)

    cdef inline void set_owner(self, Id id, Id owner) noexcept:
        self.pool.nodes[id].link.next = owner

    cdef inline bint is_state(self, Id id) noexcept:
        return self.pool.is_state(id)

    cdef inline bint is_resting(self) noexcept:
        return self.pool.resting

    cdef inline bint should_rest(self, Offer* offer, bint is_full) noexcept:
        """Take note of a cost. If the answer is not `is_resting`, it needs a successor."""
        if self.stake.is_settled or offer.is_state or offer.cost < 0:
            return self.pool.resting
        if not offer.is_timed:
            self.stake.is_settled = True
        elif offer.missed:
            stake_add(&self.stake, offer.paid, self.pool.entries)
        return stake_says_rest(&self.stake, self.pool, is_full)

    cdef inline int wake(self) except -1:
        """Before an eviction, every key needs a rank, and a score that is up to date."""
        self.end_calm()
        if self.pool.asleep and not self.pool.resting:
            self.start_waking()
        if self.waking:
            self.waking = rank_sleepers(self.ranker, self.policy, MOST_RECORDS)
        return 0

    cdef inline Id find_request(self, Offer* offer) noexcept:
        """Take back for `admit` a node that was left out, if nothing has changed it since."""
        cdef Id id = self.pool.find_ghost(offer.fingerprint)
        if id == NONE or self.pool.nodes[id].size != offer.size:
            return NONE
        index_remove(&self.pool.ghosts, id)
        self.ranker.touch(id, False)
        return id

    cdef inline void count_miss(self, Id id, double cost) noexcept:
        self.pool.class_of(id).tallies.misses += 1
        self.pool.class_of(id).tallies.miss_cost += cost

    cdef void read_counts(self, Counts* counts) noexcept:
        cdef WeightClass* group
        cdef ClassCounts* row
        cdef int at, hit
        counts.predictions_lead = self.policy.predictions_lead
        counts.leader_changes = self.policy.leader_changes
        counts.rule, counts.lead_over_lru = self.policy.rule(), self.lead_over_lru
        counts.stalls_applied, counts.stalls_due = self.stalls.applied, stalls_due(&self.stalls)
        counts.compares_sizes = self.other_sizes is not None
        counts.knows_other_sizes = (
            counts.compares_sizes and self.other_sizes.read_ratios(counts.cost_ratios)
        )
        counts.class_count = self.pool.class_count
        if self.pool.by_number[<int>STATE_CLASS] != NULL:
            counts.class_count += 1
        for at in range(counts.class_count):
            row, group = &counts.classes[at], self.pool.by_number[<int>STATE_CLASS]
            if at >= counts.class_count - self.pool.class_count:  # state comes first, if any
                group = self.pool.classes[at - (counts.class_count - self.pool.class_count)]
            row[0] = ClassCounts(group.weight, group.entries, group.size, group.tallies)
            for hit in range(self.hits.count):  # applying them now would change a seeded run
                if self.pool.class_of(self.hits.ids[hit]) == group:
                    row.tallies.hits += 1
                    row.tallies.saved_cost += self.saving(self.hits.costs[hit])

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
        if self.pool.mode == EXACT_TIMES:
            return self.latest_prediction - self.pool.lookups + 1
        if self.latest == NONE or self.pool.resting:
            return 0
        cdef Profile key = self.pool.nodes[self.latest].profile
        if self.hits.count and self.hits.clock == self.pool.clock:
            key.scan_halvings = 0
            observe(&key, &self.ranker.timescale, self.pool.clock)
        return self.ranker.expected_wait(&key)

    cdef inline void hit(self, Id id, float cost, double prediction) noexcept:
        self.pool.clock += 1
        self.pool.lookups += 1
        self.latest, self.latest_prediction = id, prediction
        if self.pool.resting:
            self.count_hit(id, cost)
            rest_touch(self.policy.lru, id)
            return
        if self.calm_since and self.pool.nodes[id].flags & IN_PREDICTIVE:
            self.calm_hit(id, cost)
        elif self.queues_hits:
            hits_add(&self.hits, self.pool, id, cost)
        else:
            self.apply_hit(id, cost, prediction)
        self.tick()

    cdef inline void miss(self, uint64_t fingerprint) noexcept:
        """The policy hears of the request with the store, when its cost and size are known."""
        self.pool.lookups += 1
        if self.history.current.sets and not self.pool.resting:
            prefetch(index_bucket(&self.pool.ghosts, <uint32_t>fingerprint))
            prefetch(records_set(&self.history.current, fingerprint))

    cdef inline Id request(self, Offer* offer) except NONE:
        """Return a node, for `admit` or `leave_out`, for a key that is not resident."""
        if self.pool.resting or offer.is_state:
            return self.store_unranked(NONE, offer)
        return self.request_ranked(offer)

    cdef int note_too_large(self, Offer* offer) except -1:
        if self.other_sizes is not None and offer.missed:
            self.other_sizes.reserve()
            self.compare_store(offer, offer.cost)
        return 0

    cdef Id revise(self, Id id, Offer* offer) except NONE:
        """A resident key gets a new value, which is no request. Return its node for `admit`.

        The two values must both be state, or neither.
        """
        cdef Pool pool = self.pool
        self.settle(id)
        if pool.resting or offer.is_state:
            return self.store_unranked(id, offer)
        cdef Appraisal value
        appraise(offer, cost_of_seconds(pool.nodes[id].cost), &self.costs, pool, &value)
        self.reserve(value.weight_class, offer.deadline < INFINITY)
        self.compare_store(offer, value.cost)
        cdef double prediction = 0
        if pool.mode == EXACT_TIMES:
            prediction = -ranks_priority(&pool.class_of(id).ranks, pool.nodes[id].rank)
        pool.clock += 1
        end_residence(self.pool, id)
        describe_node(id, offer, &value, self.ranker, self.policy)
        self.ranker.touch(id, False)
        self.policy.lru.request(id)
        if pool.nodes[id].flags & RANKED:
            rescore(self.ranker, self.policy, id)
        elif not pool.asleep:
            serve(self.ranker, self.policy, id, prediction, 0)
        return id

    cdef inline bint is_worth_less_than_its_room(self, Id id) noexcept:
        """Only the predictions decline a value. The guards admit all."""
        if self.pool.is_state(id) or not self.policy.predictions_lead:
            return False
        end_probation(self.ranker, self.policy)
        if not self.pool.nodes[id].flags & RANKED:
            serve(self.ranker, self.policy, id, 0, 0)
        return outweighed_by_victims(self.pool, id)

    cdef inline void admit(self, Id id, Id owner) noexcept:
        self.pool.make_resident(id, owner)
        if self.pool.resting:
            self.policy.lru.append(id)
            return
        self.last_store = self.pool.clock
        end_probation(self.ranker, self.policy)
        if not self.pool.nodes[id].flags & RANKED and not self.pool.is_state(id):
            if self.pool.asleep:
                self.pool.class_of(id).sleepers += 1
            else:
                self.pool.on_probation = id
        if self.waking:
            self.waking = rank_sleepers(self.ranker, self.policy, WAKING_BATCH)
        self.tick()

    cdef inline void leave_out(self, Id id) noexcept:
        if self.pool.resting or self.pool.is_state(id):
            state_remove(self.ranker, self.policy.lru, id)
        else:
            if not self.pool.nodes[id].flags & RANKED:
                serve(self.ranker, self.policy, id, 0, 0)
            self.pool.make_ghost(id)
            self.tick()

    cdef inline Id victim(self) noexcept:
        """The owner of the key to evict. The engine must be awake, and some key resident."""
        cdef Id id = self.next_victim
        if self.pool.resting:
            return self.pool.nodes[self.policy.lru.order[0].newer].link.next
        self.next_victim = NONE
        if self.pool.on_probation:
            if self.evicts_from_probation():
                return self.pool.nodes[self.pool.on_probation].link.next
            end_probation(self.ranker, self.policy)
        if not (
            self.pool.nodes[id].flags & (RESIDENT | RANKED | IN_PREDICTIVE) == RESIDENT | RANKED
            and self.policy.predictions_lead
        ):
            id = self.policy.victim()
        if self.settle(id):
            id = self.policy.victim()
        return self.pool.nodes[id].link.next

    cdef inline Id foresee_victim(self) noexcept:
        """Choose the next victim now, so that its owner can be fetched meanwhile; or NONE."""
        cdef Heap* candidates = &self.pool.candidates[<int>PREDICTIVE]
        if self.pool.contested < self.pool.capacity:  # it may be the turn of some state
            self.next_victim = NONE
        elif self.pool.on_probation and probation_fails(self.pool):
            self.next_victim = NONE  # it has just been stored, so it needs no fetching
        elif self.queues_hits and candidates.count and self.policy.predictions_lead:
            self.next_victim = candidates.items[0].id
            return self.pool.nodes[self.next_victim].link.next
        return NONE

    cdef inline void evict(self, Id id) noexcept:
        self.settle(id)
        self.pool.class_of(id).tallies.evictions += 1
        if self.pool.resting and self.pool.nodes[id].cost > DEAR_MISS:
            rest_remember(&self.history, self.ranker, &self.pool.nodes[id])
        if self.pool.resting or self.pool.is_state(id):
            self.remove_unranked(id)
            return
        cdef bint is_ranked = id != self.pool.on_probation
        self.ranker.note_eviction(
            id, self.pool.worth(id) if is_ranked else probation_worth(self.pool)
        )
        guard_note_victim(&self.policy.guard, self.pool.nodes[id].cost)
        end_residence(self.pool, id)
        if not is_ranked:
            self.ranker.unrank(id)
            self.pool.nodes[id].rank = NO_RANK
        if self.pool.capacity >= 1e300:  # unbounded, so no simulated cache would ever let it go
            archive(&self.history, self.ranker, self.policy, id, False)
        else:
            self.pool.make_ghost(id)

    cdef void delete(self, Id id) noexcept:
        """No cache could hold the key any longer, so only its history stays."""
        self.settle(id)
        if self.other_sizes is not None:
            self.other_sizes.forget(self.fingerprint_of(id))
        if self.pool.resting or self.pool.is_state(id):
            self.remove_unranked(id)
            return
        end_residence(self.pool, id)
        archive(&self.history, self.ranker, self.policy, id, False)

    cdef void forget(self, uint64_t fingerprint) noexcept:
        """The same, for a key that only the simulated caches may hold."""
        if self.other_sizes is not None:
            self.other_sizes.forget(fingerprint)
        archive_deleted(&self.history, self.ranker, self.policy, fingerprint)

    cdef inline void note_clearing(self) noexcept:
        self.policy.lru.clear()
        if self.other_sizes is not None:
            self.other_sizes.clear()

    cdef inline void ignore_lru(self) noexcept:
        self.policy.heeds_guard = False

    cdef inline void skip(self, uint64_t requests) noexcept:
        self.pool.clock += requests
        self.pool.lookups += requests

    cdef void set_counts(self, Id id, uint16_t* counts) noexcept:
        """Give a key the popularity that it had in the cache that this one is a copy of."""
        memcpy(self.pool.nodes[id].profile.counts, counts, COUNTS * sizeof(uint16_t))
        self.pool.nodes[id].profile.scan_halvings = self.ranker.scan_length = 0
        if self.pool.nodes[id].flags & RANKED:
            rescore(self.ranker, self.policy, id)

    # Private.

    cdef inline bint evicts_from_probation(self) noexcept:
        return (
            self.policy.predictions_lead
            and not self.settle(self.pool.on_probation)
            and probation_fails(self.pool)
            and state_victim(self.pool, self.policy.lru) == NONE
        )

    cdef Id request_ranked(self, Offer* offer) except NONE:
        cdef Pool pool = self.pool
        cdef Recollection past
        cdef Id id = pool.find_ghost(offer.fingerprint)
        cdef int held = pool.nodes[id].flags if id else 0
        if id:
            recall(&pool.nodes[id], &past)
        else:
            history_take(&self.history, offer.fingerprint, pool.clock + 1, &past)
        cdef Appraisal value
        appraise(offer, past.cost, &self.costs, pool, &value)
        cdef WeightClass* group = self.reserve(value.weight_class, offer.deadline < INFINITY)
        pool.clock += 1
        if offer.missed and offer.cost > 0:
            stalls_note_load(&self.stalls, offer.cost, past.cost.seconds)
            self.stake.trusts_hits |= value.as_before and offer.cost > DEAR_MISS
        self.compare_store(offer, value.cost)
        if offer.missed and past.kept and ages_holds_idler(
            &group.ages, pool.nodes, pool.clock, pool.clock - past.profile.last - past.kept
        ):
            group.tallies.surprise_misses += 1
        if id:
            index_remove(&pool.ghosts, id)
            if held & RANKED:
                self.ranker.note_return(id)
        else:
            id = pool.new_node(offer.fingerprint)
            pool.nodes[id].profile = past.profile
        if past.evicted and self.policy.lru.holds(&pool.nodes[id]):
            held |= IN_LRU
        if self.ranker.lifetimes.room and replaces_expired(offer, id, self.ranker):
            self.policy.lru.remove(id)
            self.policy.remove(id)
            self.ranker.unrank(id)
            held = 0  # no cache could have kept it
        describe_node(id, offer, &value, self.ranker, self.policy)
        self.latest, self.latest_prediction = id, offer.prediction
        self.ranker.touch(id, True)
        self.policy.lru.request(id)
        if not pool.asleep:
            self.ranker.choose_to_learn(id)
            if pool.mode == SHORTCUTS and self.policy.predictions_lead and not self.waking:
                serve_or_leave_unranked(self.ranker, self.policy, id)
            else:
                serve(self.ranker, self.policy, id, offer.prediction, 0)
        if offer.cost > 0:
            guard_note_cost(&self.policy.guard, group, value.log2_given, value.as_before)
        if offer.missed:
            self.lead_over_lru -= offer.paid if held & IN_LRU else 0
            guard_note_load(&self.policy.guard, offer.nesting, held & IN_LRU)
            self.policy.judge(id, held, max(offer.cost, 0), self.ranker.timescale.entries)
        return id

    cdef inline Id store_unranked(self, Id id, Offer* offer) except NONE:
        """`request` or `revise`, for state or while resting. `id` is NONE for a new key."""
        cdef Pool pool = self.pool
        cdef Lru lru = self.policy.lru
        cdef int number = unranked_class(offer, pool)
        cdef WeightClass* group = self.reserve_node(number)
        pool.clock += 1
        self.compare_store(offer, offer.cost)
        if id == NONE:
            if not pool.resting:
                archive_deleted(&self.history, self.ranker, self.policy, offer.fingerprint)
            id = pool.new_node(offer.fingerprint)
        else:
            pool.end_residence(id)
            if pool.resting:
                lru.unlink(id)
            else:
                lru.remove(id)
                self.ranker.unrank(id)
        describe_unranked(&pool.nodes[id], offer, number, pool.clock)
        if not pool.resting:
            ages_append(&group.ages, pool.nodes, id)
            lru.request(id)
        self.latest = id
        return id

    cdef inline void remove_unranked(self, Id id) noexcept:
        if self.pool.resting:
            rest_remove(self.policy.lru, id)
        else:
            self.pool.end_residence(id)
            state_remove(self.ranker, self.policy.lru, id)

    cdef inline void compare_store(self, Offer* offer, float cost) noexcept:
        if self.other_sizes is not None:
            self.other_sizes.store(offer, cost, self.saving(offer.paid) if offer.missed else 0)

    cdef inline float count_hit(self, Id id, float cost) noexcept:
        """Return what it has saved."""
        cdef Tallies* tallies = &self.pool.class_of(id).tallies
        cdef float saving = stalls_note_hit(&self.stalls, cost)
        tallies.hits += 1
        tallies.saved_cost += saving
        if self.other_sizes is not None:
            self.other_sizes.hit(&self.pool.nodes[id], saving)
        return saving

    cdef void apply_hit(self, Id id, float cost, double prediction) noexcept:
        cdef Node* node = &self.pool.nodes[id]
        cdef float saving = self.count_hit(id, cost)
        if self.pool.asleep or self.pool.is_state(id):
            self.ranker.touch(id, True)
            self.policy.lru.request(id)
            return
        if not node.flags & RANKED:
            rank_resident(self.ranker, self.policy, id)
        cdef int held = node.flags | IN_LRU * (self.policy.lru.holds(node) != 0)
        if not held & IN_LRU:
            self.lead_over_lru += saving
            stake_add(&self.stake, saving if self.stake.trusts_hits else 0, self.pool.entries)
        self.ranker.note_return(id)
        self.ranker.touch(id, True)
        self.policy.lru.request(id)
        self.ranker.choose_to_learn(id)
        if held & IN_EVERY_CURSOR == IN_EVERY_CURSOR and self.ranker.is_safe(id):
            self.policy.tell_fallback(id)  # its rank can stay, so the splits have nothing to do
        else:
            serve(self.ranker, self.policy, id, prediction, 0)
        if ~held & (IN_PREDICTIVE | IN_LRU | IN_FALLBACK * self.policy.fallback_hears_of(node)):
            self.policy.judge(id, held, cost, self.ranker.timescale.entries)

    cdef inline void calm_hit(self, Id id, float cost) noexcept:
        """Nothing has been stored for long, so its score can wait until something is evicted."""
        cdef Node* node = &self.pool.nodes[id]
        if node.flags & LEARNED_FROM or not self.policy.lru.holds(node):
            self.apply_hit(id, cost, 0)
            return
        self.count_hit(id, cost)
        self.ranker.touch(id, True)
        self.policy.lru.request(id)
        node.tally += node.tally < MOST_TALLY

    cdef inline bint is_calm(self) noexcept:
        cdef Pool pool = self.pool
        return pool.mode == SHORTCUTS and pool.entries <= LARGEST_CALM and (
            pool.clock - self.last_store > max(pool.entries, <uint32_t>SHORTEST_CALM)
        )

    cdef inline void end_calm(self) noexcept:
        if self.calm_since:
            if self.hits.count:
                self.apply_hits()
            score_recent_hits(self.ranker, self.policy, self.pool.clock - self.calm_since)
            self.calm_since, self.last_store = 0, self.pool.clock

    cdef void apply_hits(self) noexcept:
        cdef int at
        hits_prefetch(&self.hits, self.pool)
        for at in range(self.hits.count):
            self.apply_hit(self.hits.ids[at], self.hits.costs[at], 0)
        hits_clear(&self.hits)

    cdef inline bint settle(self, Id id) noexcept:
        """Apply the hits if one of them is this key's, and return whether one was."""
        if not self.hits.count or not hits_include(&self.hits, id):
            return False
        self.apply_hits()
        return True

    cdef int start_waking(self) except -1:
        cdef Pool pool = self.pool
        cdef WeightClass* group
        cdef int at
        pool.reserve_for_evictions(pool.room)
        if self.ranker.learner is not None:
            self.ranker.learner.start()
        for at in range(pool.class_count):
            group = pool.classes[at]
            ranks_reserve(&group.ranks, group.sleepers + 2)  # one may be on probation
            self.policy.reserve(group)
            group.first_sleeper = group.ages.oldest[0]
        pool.asleep, self.waking = False, True
        return 0

    cdef inline WeightClass* reserve_node(self, int number) except NULL:
        """The memory that an unranked key in this class may need."""
        cdef Pool pool = self.pool
        cdef WeightClass* group = pool.by_number[number]
        if group == NULL:
            group = pool.open_class(number)
        if pool.unused == NONE and pool.made >= pool.room:
            try:
                pool.grow()
            finally:  # the nodes may have moved even if that failed
                if not pool.asleep and pool.class_count:
                    self.policy.reserve(pool.classes[0])
        self.policy.lru.reserve()
        if self.ranker.lifetimes.room:
            lifetimes_reserve(&self.ranker.lifetimes, pool.room)
        if self.other_sizes is not None:
            self.other_sizes.reserve()
        return group

    cdef inline WeightClass* reserve(self, int number, bint expires) except NULL:
        """All the memory that storing a value in this class may need."""
        cdef Pool pool = self.pool
        cdef WeightClass* group = self.reserve_node(number)
        if pool.entries >= LARGE:
            if self.hits.ids == NULL and pool.mode == SHORTCUTS:
                hits_reserve(&self.hits)
            if pool.asleep and pool.size > pool.capacity - pool.capacity / WAKING_SHARE:
                self.start_waking()
        if not pool.asleep:
            ranks_reserve(&group.ranks, group.sleepers + 2)  # one may be on probation
            self.policy.reserve(group)
        if expires:
            lifetimes_reserve(&self.ranker.lifetimes, self.pool.room)
        return group

    cdef inline void tick(self) noexcept:
        if self.until_upkeep:
            self.until_upkeep -= 1
        else:
            self.upkeep()

    cdef void upkeep(self) noexcept:
        """The work that no one request causes, in small batches."""
        cdef float entries = self.ranker.timescale.entries
        self.until_upkeep = clamp(<int>(entries / ENTRIES_PER_UPKEEP_STEP), 1, MOST_HITS) - 1
        if self.hits.count:
            self.apply_hits()
        if self.calm_since:
            if self.pool.clock - self.calm_since < LONGEST_CALM and self.is_calm():
                return
            self.end_calm()
        self.ranker.rescale(self.pool)
        self.policy.lru.fit_sample()
        self.queues_hits = self.hits.ids != NULL and self.pool.entries >= LARGE
        if self.pool.asleep or self.waking:
            return
        if self.is_calm():
            self.calm_since = self.pool.clock
        guard_upkeep(&self.policy.guard, self.until_upkeep + 1, entries, costs_typical(&self.costs))
        self.policy.pace_fallback(entries)
        if self.ranker.learner is not None:
            age_keys(self.ranker, self.policy)
        archive_idle_ghosts(&self.history, self.ranker, self.policy)
