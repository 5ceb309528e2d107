# The fractional cache of Bansal, Buchbinder and Naor, which is O(log k)-competitive.
#
# A part u of each key is missing: none just after its request. While the cache is overfull, every
# u below 1 grows at the rate (u + 1/k) / weight. So u + 1/k = exp(age) / k, where age is measured
# on a clock that runs at 1 / weight, and a class needs only that clock, a sum over its keys, and
# to know which key will be gone next. Keys with u < 1 have the flag IN_FRACTIONAL.

from libc.math cimport expm1, log1p

cdef enum:
    NEWTON_STEPS = 24

cdef struct Cohort:
    uint32_t count
    double size
    double rate  # the sum of size * (u + 1/k)

cdef struct FractionalClass:
    double clock
    # A rounding error in `rate` grows exponentially with the clock, so no sum may live for long.
    # Keys join the young cohort, and the two change places whenever the old one has died out.
    Cohort cohorts[2]
    int young


@cython.final
cdef class Fractional:
    cdef Pool pool
    cdef ClassHeaps stamps  # its class's clock at each key's latest request
    cdef FractionalClass[CLASSES] parts  # by class number
    cdef double capacity
    cdef double k
    cdef double lifetime  # the age at which u is 1

    def __cinit__(self, Pool pool not None):
        self.pool = pool
        self.stamps = ClassHeaps(pool)
        self.capacity = floor(pool.capacity) if pool.unit_sizes else pool.capacity
        self.k = min(max(self.capacity, 1), <double>MOST_RECORDS)
        self.lifetime = log1p(self.k)

    cdef void request(self, Id id) noexcept:
        cdef Node* node = &self.pool.nodes[id]
        cdef FractionalClass* part = &self.parts[node.weight_class]
        if node.flags & IN_FRACTIONAL:
            self.remove(id)
        else:
            self.pool.hold(id, IN_FRACTIONAL)
        for _ in range(MOST_DRAINED):
            if not self.drain(self.size() + node.size - self.capacity):
                break
        if part.cohorts[1 - part.young].count == 0:
            part.young = 1 - part.young
        node.tally = part.young
        self.stamps.push(id, part.clock)
        self.count_in(id, 1)

    cdef void remove(self, Id id) noexcept:
        self.count_in(id, -1)
        self.stamps.remove(id)

    cdef inline void count_in(self, Id id, int sign) noexcept:
        cdef Node* node = &self.pool.nodes[id]
        cdef Cohort* cohort = &self.parts[node.weight_class].cohorts[node.tally]
        cohort.count += sign
        cohort.size += sign * <double>node.size
        cohort.rate += sign * <double>node.size * exp(self.age(id)) / self.k
        if cohort.count == 0:
            cohort.size = cohort.rate = 0

    cdef inline double age(self, Id id) noexcept:
        return self.parts[self.pool.nodes[id].weight_class].clock - self.stamps.priority(id)

    cdef inline double rate(self, WeightClass* group) noexcept:
        cdef Cohort* cohorts = self.parts[group.number].cohorts
        return max(cohorts[0].rate + cohorts[1].rate, 0)

    cdef inline double share(self, WeightClass* group) noexcept:
        """The sum of size * (1 - u) over the class."""
        cdef Cohort* cohorts = self.parts[group.number].cohorts
        return (cohorts[0].size + cohorts[1].size) * (1 + 1 / self.k) - self.rate(group)

    cdef inline double size(self) noexcept:
        cdef double size = 0
        cdef int at
        for at in range(self.pool.class_count):
            size += self.share(self.pool.classes[at])
        return size

    cdef bint drain(self, double excess) noexcept:
        """Run the clocks until `excess` has gone, or else a key has. Return whether a key has."""
        cdef WeightClass* group
        cdef Id id, first = NONE
        cdef double until, time = INFINITY
        cdef int at
        if excess <= 0:
            return False
        for at in range(self.pool.class_count):
            group = self.pool.classes[at]
            id = self.stamps.least(group)
            if id:
                until = group.weight * max(self.lifetime - self.age(id), 0)
                if until < time:
                    first, time = id, until
        if first == NONE:
            return False
        until = self.time_to_drain(excess, time)
        self.advance(until)
        if until < time:
            return False
        self.remove(first)
        self.pool.release(first, IN_FRACTIONAL)
        return True

    cdef double time_to_drain(self, double excess, double longest) noexcept:
        """Newton's method. The amount drained is convex in time, so it closes in from above."""
        cdef WeightClass* group
        cdef double surplus, slope, growth, time = 0
        cdef int at
        for _ in range(NEWTON_STEPS):
            surplus, slope = -excess, 0
            for at in range(self.pool.class_count):
                group = self.pool.classes[at]
                if self.stamps.least(group):
                    growth = expm1(time / group.weight)
                    surplus += self.rate(group) * growth
                    slope += self.rate(group) * (1 + growth) / group.weight
            if slope == 0 or (time == longest and surplus <= 0):
                return longest
            if abs(surplus) <= 1e-9 * excess:
                break
            time = min(time - surplus / slope, longest)
        return time

    cdef void advance(self, double time) noexcept:
        cdef WeightClass* group
        cdef FractionalClass* part
        cdef double before, factor
        cdef int at
        for at in range(self.pool.class_count):
            group = self.pool.classes[at]
            if self.stamps.least(group):
                part = &self.parts[group.number]
                before = part.clock
                part.clock += time / group.weight
                factor = exp(part.clock - before)  # as rounded, so that the sums match the ages
                part.cohorts[0].rate *= factor
                part.cohorts[1].rate *= factor

    cdef dict inspect(self):
        cdef Pool pool = self.pool
        cdef int at
        stamps = self.stamps.inspect()
        return {
            "stamps": stamps,
            "fractional_shares": [self.share(pool.classes[at]) for at in range(pool.class_count)],
            "missing": {id: expm1(self.age(id)) / self.k for heap in stamps for id, _, _ in heap},
        }
