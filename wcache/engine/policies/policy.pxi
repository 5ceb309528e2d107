# Runs a policy's strategies side by side, and chooses the one that the real cache follows.

cdef struct Naps:  # of the default's fallback, which is not simulated while it is clearly behind
    bint is_napping
    int length  # of the latest, in half-lives
    uint64_t next_review  # by the clock


cdef inline double fallback_half_life(float entries) noexcept:
    return max(GDSF_HALF_LIFE * entries, SHORTEST_GDSF_HALF_LIFE)


@cython.final
@cython.no_gc
cdef class Policy:
    cdef Pool pool
    cdef Strategy predictive
    cdef Strategy fallback  # None if there is none
    cdef Referee referee  # between those two; its leader is PREDICTIVE or FALLBACK
    cdef bint surprised  # until then no prediction was wrong, and the predictive bound holds
    cdef bint tuned  # if not, the referee's unit of cost is one that no switch can exceed
    cdef Lag behind_fallback  # if so, this decides instead
    cdef Naps naps
    cdef Lru lru
    cdef LruGuard guard
    cdef bint heeds_guard
    cdef bint predictions_lead
    cdef uint64_t leader_changes
    cdef Node* reserved_nodes  # the default's strategies have room for all of these,
    cdef uint32_t reserved_room  # which are so many

    def __cinit__(self, Pool pool not None, Recipe recipe not None):
        self.pool, self.lru = pool, Lru(pool)
        self.tuned, self.heeds_guard, self.predictions_lead = recipe.tuned, recipe.tuned, True
        self.predictive = recipe.predictive(pool)
        pool.followable = IN_PREDICTIVE
        if recipe.fallback is not None:
            self.fallback = recipe.fallback(pool)
            pool.followable |= 0 if pool.mode == SHORTCUTS else IN_FALLBACK
        if recipe.randomized:
            self.referee = Referee(True, PREDICTIVE, -ROBUST_FIRST_ODDS, 0)

    cdef inline int reserve(self, WeightClass* group) except -1:
        self.pool.reserve_candidates()
        if self.reserved_room != self.pool.room or self.reserved_nodes != self.pool.nodes:
            return self.reserve_strategies(group)
        return self.reserve_strategies(group) if group.recent.items == NULL else 0  # a new class

    cdef int reserve_strategies(self, WeightClass* group) except -1:
        if self.fallback is not None:
            self.fallback.reserve(group)
        self.predictive.reserve(group)
        if self.pool.mode == SHORTCUTS and self.pool.share == 1:
            self.reserved_nodes, self.reserved_room = self.pool.nodes, self.pool.room
        return 0

    cdef inline void request(self, Request* request) noexcept:
        cdef Node* node = &self.pool.nodes[request.id]
        self.predictive.request(request)
        if self.fallback_hears_of(node):
            self.fallback.request(request)
        else:
            node.tally = node.tally + (node.tally < MOST_TALLY) if node.flags & RESIDENT else 1

    cdef inline void tell_fallback(self, Id id) noexcept:
        """Of a hit that the predictive strategy need not hear of."""
        cdef Node* node = &self.pool.nodes[id]
        cdef Request request
        if self.fallback_hears_of(node):
            request = Request(id, self.pool.class_of(id), node.rank, True, node.flags)
            self.fallback.request(&request)
        else:
            node.tally += node.tally < MOST_TALLY

    cdef inline void pace_fallback(self, float entries) noexcept:
        """Each trial that it loses earns it a nap twice as long. It wakes with our contents."""
        cdef Pool pool = self.pool
        cdef Naps* naps = &self.naps
        cdef Lag* lag = &self.behind_fallback
        if pool.mode != SHORTCUTS:
            return
        if pool.clock < naps.next_review and (self.predictions_lead or not naps.is_napping):
            return
        cdef uint64_t trial = <uint64_t>fallback_half_life(entries)
        naps.next_review = pool.clock + trial
        if naps.is_napping:
            self.wake_fallback()
        elif self.predictions_lead and pool.share == 1 and lag_is_a_lead(lag):
            naps.is_napping, naps.length = True, clamp(2 * naps.length, 2, LONGEST_NAP)
            naps.next_review = pool.clock + naps.length * trial
            self.fallback.release_all()
        elif lag.amount > 0:
            naps.length = 0

    cdef void wake_fallback(self) noexcept:
        cdef Node* node
        cdef Id id
        self.naps.is_napping = False
        for id in range(1, self.pool.made):
            node = &self.pool.nodes[id]
            if node.flags & RESIDENT and node.flags & RANKED and self.fallback_hears_of(node):
                self.fallback.adopt(id)

    cdef inline void judge(self, Id id, int held, double cost, float entries) noexcept:
        """`held` has the flags of the caches that had a hit, the real one among them."""
        cdef Node* node = &self.pool.nodes[id]
        cdef WeightClass* group = self.pool.class_of(id)
        cdef bint missed = not held & RESIDENT, lru_missed = not held & IN_LRU
        self.surprised |= group.tallies.surprises != 0
        if self.surprised and self.fallback_hears_of(node):
            self.compare_with_fallback(id, held & (IN_PREDICTIVE | IN_FALLBACK), entries)
        if self.tuned:
            if not missed:
                cost = guard_value_of_hit(&self.guard, group, cost)
            guard_count_debt(&self.guard, cost, missed, lru_missed)
            missed = self.would_miss(node, held)
            guard_count_lag(&self.guard, cost, missed, lru_missed, self.pool.clock, entries)
        self.note_leader()

    cdef inline bint would_miss(self, Node* node, int held) noexcept:
        """Had LRU never led. What it evicted is not the others' fault, even after its turn."""
        if self.referee.leader and not self.fallback_hears_of(node):
            return not held & (IN_LRU if guard_leads(&self.guard) else RESIDENT)
        cdef int holders = IN_FALLBACK if self.referee.leader else IN_PREDICTIVE
        return not held & (holders if guard_leads(&self.guard) else holders | RESIDENT)

    cdef inline void note_leader(self) noexcept:
        cdef bint predictions_lead = not (self.referee.leader or self.follows_lru())
        self.leader_changes += predictions_lead != self.predictions_lead
        self.predictions_lead = predictions_lead

    cdef inline bint follows_lru(self) noexcept:
        return self.heeds_guard and guard_leads(&self.guard)

    cdef inline bint fallback_hears_of(self, Node* node) noexcept:
        return not self.naps.is_napping and self.fallback is not None and (
            node.link.hash <= self.pool.sample or self.pool.mode != SHORTCUTS
        )

    cdef inline void compare_with_fallback(self, Id id, int held, float entries) noexcept:
        cdef Node* node = &self.pool.nodes[id]
        cdef double cost = self.pool.class_of(id).weight * node.size
        if not held:
            referee_note_shared_miss(&self.referee, cost)
        elif held == IN_PREDICTIVE | IN_FALLBACK:
            return
        elif self.tuned:
            cost = guard_units(&self.guard, node.cost)
            lag_add(
                &self.behind_fallback, cost if held == IN_FALLBACK else -cost, self.pool.clock,
                fallback_half_life(entries), GDSF_DEVIATIONS,
                LEAST_SAMPLED_LAG * self.pool.shadowed * (fallback_share(self.pool) < 1), 0,
            )
            self.referee.leader = self.behind_fallback.proven
        else:
            cost = referee_in_switches(
                &self.referee, cost, max(self.predictive.reload_cost(), self.fallback.reload_cost())
            )
            referee_charge(&self.referee, cost, held == IN_FALLBACK, &self.pool.random)

    cdef inline void remove(self, Id id) noexcept:
        self.predictive.remove(id)
        if self.fallback is not None:
            self.fallback.remove(id)

    cdef inline Id victim(self) noexcept:
        """The first of the leader's candidates. Some key must be resident."""
        cdef int leader = self.referee.leader
        cdef Id id = state_victim(self.pool, self.lru)
        if id:
            return id
        if self.follows_lru():
            return least_recently_used(self.pool)
        if self.pool.mode == SHORTCUTS and leader == FALLBACK:
            id, leader = self.fallback.find_victim(), PREDICTIVE
            if id:
                return id
        cdef Heap* candidates = &self.pool.candidates[leader]
        while candidates.count == 0:
            (self.predictive if leader == PREDICTIVE else self.fallback).shed()
        return candidates.items[0].id

    cdef const char* rule(self) noexcept:
        if self.pool.resting:
            return "resting"
        if not self.follows_lru():
            return (self.fallback if self.referee.leader else self.predictive).rule()
        if self.guard.recursion_stores:
            return "recursion"
        return "lru"
