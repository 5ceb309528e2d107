# What each value of `policy=` is made of.

@cython.final
cdef class Policy:
    cdef Strategy first  # uses the predictions
    cdef Strategy second  # does without; None if the first is always followed
    cdef Referee referee
    cdef bint surprised  # until then no prediction was wrong, and the first's own bound holds
    # The referee's unit of cost. The default policy takes a share of what the resident keys cost.
    # The robust ones have no `patience`: their bounds need a unit that no switch can exceed.
    cdef double patience
    cdef double dearest_switch

    def __cinit__(self, Pool pool not None, name):
        if name == "trustful":
            self.first, self.second = Trustful(pool, True), GreedyDual(pool, True)
            self.patience = 0.25
            pool.relaxed = pool.unit_sizes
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
        pool.seats = IN_FIRST if self.second is None else IN_FIRST | IN_SECOND

    cdef inline int reserve(self, WeightClass* group) except -1:
        if self.second is not None:
            self.second.reserve(group)
        return self.first.reserve(group)

    cdef inline void request(self, Pool pool, Request* request, uint8_t held) noexcept:
        """`held` has the flags of the strategies that would have had a hit."""
        self.first.request(request)
        if self.second is None:
            return
        self.second.request(request)
        self.surprised |= request.group.tallies.surprises != 0
        if not self.surprised:
            return
        cdef double cost
        if self.patience:
            cost = pool.nodes[request.id].cost / (self.patience * pool.refill_cost() + 1e-30)
        else:
            cost = self.in_switches(request.group.weight * pool.nodes[request.id].size, held)
        referee_charge(&self.referee, cost, not held & IN_FIRST, not held & IN_SECOND, &pool.random)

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
        cdef Heap* spares = &pool.spares[self.referee.leader]
        while spares.count == 0:
            (self.first if self.referee.leader == FIRST else self.second).shed()
        return spares.items[0].id


POLICIES = ("trustful", "randomized", "water-filling", "robust-randomized", "robust-water-filling")
