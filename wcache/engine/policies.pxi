# What each value of `policy=` is made of.

cdef enum:
    SHADOWED_ENTRIES = 1024  # the guard of a large cache simulates one of this size


@cython.final
cdef class Policy:
    cdef Strategy first  # uses the predictions
    cdef Strategy second  # does without; None if the first is always followed
    cdef Referee referee
    cdef bint surprised  # until then no prediction was wrong, and the first's own bound holds
    cdef bint robust  # the referee's unit of cost is then one that no switch can exceed
    cdef double dearest_switch
    cdef double share  # of the keys that the second strategy hears of
    cdef uint32_t sample  # they are those whose hash is at most this

    def __cinit__(self, Pool pool not None, name):
        cdef double share = 1
        if name == "trustful":
            pool.relaxed = pool.unit_sizes and not pool.exact
            pool.large = pool.relaxed and pool.capacity >= LARGE
            if pool.large:
                share = SHADOWED_ENTRIES / pool.capacity
            self.first, self.second = Trustful(pool, True), GreedyDual(pool, True, share)
        elif name == "randomized":
            self.first = Trustful(pool, False)
        elif name == "water-filling":
            self.first = WaterFilling(pool)
        elif name == "robust-randomized":
            self.first, self.second = Trustful(pool, False), PrimalDual(pool)
            self.referee = Referee(True, FIRST, -2, 0)  # the odds start at about 7 to 1
        elif name == "robust-water-filling":
            self.first, self.second = WaterFilling(pool), GreedyDual(pool, False)
        else:
            raise ValueError(f"policy must be one of {', '.join(POLICIES)}, not {name!r}")
        self.robust = name != "trustful"
        self.share, self.sample = share, <uint32_t>(share * 0xFFFFFFFFU)
        pool.seats = IN_FIRST if self.second is None or pool.large else IN_FIRST | IN_SECOND

    cdef inline int reserve(self, WeightClass* group) except -1:
        if self.second is not None:
            self.second.reserve(group)
        return self.first.reserve(group)

    cdef inline void request(self, Pool pool, Request* request, uint8_t held) noexcept:
        """`held` has the flags of the strategies that would have had a hit."""
        self.first.request(request)
        if self.second is None:
            return
        cdef Node* node = &pool.nodes[request.id]
        if node.link.hash > self.sample:
            node.tally = node.tally + (node.tally < MOST_TALLY) if node.flags & RESIDENT else 1
            return
        self.second.request(request)
        self.surprised |= request.group.tallies.surprises != 0
        if not self.surprised:
            return
        cdef double cost
        if self.robust:
            cost = self.in_switches(request.group.weight * node.size, held)
        else:
            cost = node.cost / self.patience(pool)
        referee_charge(&self.referee, cost, not held & IN_FIRST, not held & IN_SECOND, &pool.random)

    cdef inline double patience(self, Pool pool) noexcept:
        """The lag that the guard waits for: more than luck gives one of two equal caches."""
        cdef double keys = max(self.share * pool.entries, 256)
        return pool.cost / max(pool.entries, 1) * max(4 * sqrt(keys), keys / 32) + 1e-30

    cdef double in_switches(self, double cost, uint8_t held) noexcept:
        """`cost` as a share of a bound on what a change of leader would load.

        The bound falls only by what both strategies pay. So its swings add at most a constant
        times the better one's cost, and yet one dear key does not slow the referee for ever.
        """
        if held & IN_FIRST and held & IN_SECOND:
            return 0
        if not held & (IN_FIRST | IN_SECOND):
            self.dearest_switch -= cost
        self.dearest_switch = max(
            self.dearest_switch, cost, self.first.reload_cost(), self.second.reload_cost()
        )
        return cost / self.dearest_switch if cost else 0

    cdef inline void remove(self, Id id) noexcept:
        self.first.remove(id)
        if self.second is not None:
            self.second.remove(id)

    cdef inline Id victim(self, Pool pool) noexcept:
        """The first of the leader's spares. Some key must be resident."""
        cdef int leader = self.referee.leader
        cdef Id id
        if pool.large and leader == SECOND:
            id, leader = greedy_dual_estimate(pool), FIRST
            if id:
                return id
        cdef Heap* spares = &pool.spares[leader]
        while spares.count == 0:
            (self.first if leader == FIRST else self.second).shed()
        return spares.items[0].id


POLICIES = ("trustful", "randomized", "water-filling", "robust-randomized", "robust-water-filling")
