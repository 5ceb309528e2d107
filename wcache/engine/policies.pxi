# What each value of `policy=` is made of.

@cython.final
cdef class Policy:
    cdef Strategy first  # uses the predictions
    cdef Strategy second  # does without; None if the first is always followed
    cdef Referee referee
    cdef double patience  # the lag that ends a lead, as a share of the cost of a full cache

    def __cinit__(self, Pool pool not None, name):
        self.patience = 1
        if name == "trustful":
            self.first, self.second = Trustful(pool, True), GreedyDual(pool, True)
            self.patience = TUNE[12]
        elif name == "randomized":
            self.first = Trustful(pool, False)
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
        if self.second is not None:
            self.second.request(request)
            referee_charge(
                &self.referee,
                pool.nodes[request.id].cost / (self.patience * pool.cost + 1e-30),
                not held & IN_FIRST,
                not held & IN_SECOND,
                &pool.random,
            )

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


POLICIES = ("trustful", "randomized")
