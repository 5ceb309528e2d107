# Runs a policy's strategies side by side, and chooses the one that the real cache follows.

@cython.final
cdef class Policy:
    cdef Strategy predictive
    cdef Strategy fallback  # None if the predictive one is always followed
    cdef Referee referee  # its leader is PREDICTIVE or FALLBACK
    cdef bint surprised  # until then no prediction was wrong, and the predictive bound holds
    cdef bint robust  # the referee's unit of cost is then one that no switch can exceed
    cdef double dearest_switch
    cdef double share  # of the keys that the fallback hears of
    cdef uint32_t sample  # they are those whose hash is at most this

    def __cinit__(self, Pool pool not None, Recipe recipe not None):
        self.share = SHADOWED_ENTRIES / pool.capacity if pool.mode == BATCHES else 1
        self.sample = <uint32_t>(self.share * 0xFFFFFFFFU)
        self.robust = not recipe.tuned
        self.predictive = recipe.predictive(pool)
        pool.followable = IN_PREDICTIVE
        if recipe.fallback is not None:
            self.fallback = recipe.fallback(pool, self.share)
            pool.followable |= 0 if pool.mode == BATCHES else IN_FALLBACK
        if recipe.randomized:
            self.referee = Referee(True, PREDICTIVE, -ROBUST_FIRST_ODDS, 0)

    cdef inline int reserve(self, WeightClass* group) except -1:
        if self.fallback is not None:
            self.fallback.reserve(group)
        return self.predictive.reserve(group)

    cdef inline void request(self, Pool pool, Request* request, uint8_t held) noexcept:
        """`held` has the flags of the strategies that would have had a hit."""
        self.predictive.request(request)
        if self.fallback is None:
            return
        cdef Node* node = &pool.nodes[request.id]
        if node.link.hash > self.sample:
            node.tally = node.tally + (node.tally < MOST_TALLY) if node.flags & RESIDENT else 1
            return
        self.fallback.request(request)
        self.surprised |= request.group.tallies.surprises != 0
        if not self.surprised:
            return
        cdef double cost
        if self.robust:
            cost = self.in_switches(request.group.weight * node.size, held)
        else:
            cost = node.cost / self.patience(pool)
        referee_charge(
            &self.referee, cost, not held & IN_PREDICTIVE, not held & IN_FALLBACK, &pool.random
        )

    cdef inline double patience(self, Pool pool) noexcept:
        """The lag that the guard waits for: more than luck gives one of two equal caches."""
        cdef double keys = max(self.share * pool.entries, <double>LEAST_PATIENT_KEYS)
        cdef double misses = max(PATIENCE_DEVIATIONS * sqrt(keys), PATIENCE_SHARE * keys)
        return pool.cost / max(pool.entries, 1) * misses + 1e-30

    cdef double in_switches(self, double cost, uint8_t held) noexcept:
        """`cost` as a share of a bound on what a change of leader would load.

        The bound falls only by what both strategies pay. So its swings add at most a constant
        times the better one's cost, and yet one dear key does not slow the referee for ever.
        """
        if held & IN_PREDICTIVE and held & IN_FALLBACK:
            return 0
        if not held & (IN_PREDICTIVE | IN_FALLBACK):
            self.dearest_switch -= cost
        self.dearest_switch = max(
            self.dearest_switch, cost, self.predictive.reload_cost(), self.fallback.reload_cost()
        )
        return cost / self.dearest_switch if cost else 0

    cdef inline void remove(self, Id id) noexcept:
        self.predictive.remove(id)
        if self.fallback is not None:
            self.fallback.remove(id)

    cdef inline Id victim(self, Pool pool) noexcept:
        """The first of the leader's candidates. Some key must be resident."""
        cdef int leader = self.referee.leader
        cdef Id id
        if pool.mode == BATCHES and leader == FALLBACK:
            id, leader = greedy_dual_estimate(pool), PREDICTIVE
            if id:
                return id
        cdef Heap* candidates = &pool.candidates[leader]
        while candidates.count == 0:
            (self.predictive if leader == PREDICTIVE else self.fallback).shed()
        return candidates.items[0].id
