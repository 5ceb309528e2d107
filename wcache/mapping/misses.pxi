# The misses that wait for their store. Some never get one, so past a limit new ones overwrite old.

cimport cython

cdef enum:
    FEWEST_MISSES = 4096  # the limit is the number of entries, within these bounds
    MOST_MISSES = 65536
    THREAD_SLOTS = 16  # threads whose nested loads are told apart
    THREAD_PROBES = 4

cdef extern from *:
    """
    #if PY_VERSION_HEX >= 0x030C0000
    #define wc_frames() (-PyThreadState_Get()->py_recursion_remaining)
    #else
    #define wc_frames() (-PyThreadState_Get()->recursion_remaining)
    #endif
    #define wc_thread() (PyThreadState_Get()->thread_id)
    #define wc_context() ((uint32_t)((size_t)PyThreadState_Get()->context >> 4))
    """
    unsigned long thread_ident "wc_thread"() noexcept
    uint32_t context "wc_context"() noexcept  # each task and greenlet has its own
    int frames "wc_frames"() noexcept  # on this thread's stack, plus a constant

cdef double UNTIMED = -INFINITY

cdef struct Miss:
    Link link
    uint32_t fingerprint_high
    uint32_t thread
    # A load is within another if it began later, in the same thread, and deeper in its stack.
    # Concurrent tasks, and the keys of a batch, are all equally deep.
    int frames
    uint32_t context
    Id outer
    uint8_t depth  # 1 for the outermost; it and `height` stop at RECURSION_DEPTH
    uint8_t height  # of the loads that have ended within it, or whose values it has read
    bint open
    bint is_covered  # it runs in a task of its own, within a load whose time includes it
    double inner_cost  # already counted, for the loads that have ended within it
    double started  # by the cache's timer, or UNTIMED
    double prediction


cdef inline uint32_t this_thread() noexcept:
    """A new thread takes over the number of an ended one, which keeps a key's chain short."""
    return <uint32_t>scramble(thread_ident())


cdef inline Nesting nesting_of(Miss* miss) noexcept:
    if miss.depth + miss.height < RECURSION_DEPTH:
        return SHALLOW
    return RECURSIVE if miss.height else DEEP


cdef inline void rest_on(Miss* miss, int height) noexcept:
    miss.height = clamp(height + 1, miss.height, RECURSION_DEPTH)


cdef inline uint64_t miss_fingerprint(Miss* miss) noexcept:
    return <uint64_t>miss.fingerprint_high << 32 | miss.link.hash


cdef inline bint is_miss_of(Miss* miss, uint64_t fingerprint) noexcept:
    return miss_fingerprint(miss) == fingerprint


@cython.final
cdef class Misses:
    cdef Miss lone  # mostly there is only one, which then needs no index
    cdef Miss* records
    cdef Index index
    cdef uint32_t room, made
    cdef Id unused, overwritten
    cdef Id[THREAD_SLOTS] innermost

    def __cinit__(self):
        index_init(&self.index, sizeof(Miss))
        self.made = 1

    def __dealloc__(self):
        free(self.records)
        free(self.index.buckets)

    cdef inline int add(
        self, uint64_t fingerprint, double started, double prediction, uint32_t entries
    ) except -1:
        cdef uint32_t thread = this_thread(), running = context()
        cdef int depth = frames()
        if self.lone.open:
            self.record_lone(entries)
        self.lone = Miss(
            Link(<uint32_t>fingerprint, NONE), fingerprint >> 32, thread, depth, running, NONE, 1,
            0, True, False, 0, started, prediction,
        )
        return self.record_lone(entries) if self.index.count else 0

    cdef inline bint take(self, uint64_t fingerprint, Miss* taken) noexcept:
        cdef Miss* miss = self.find(fingerprint, this_thread() if self.index.count else 0)
        cdef Id id
        if miss == NULL:
            return False
        taken[0] = miss[0]
        miss.open = False
        if miss != &self.lone:
            id = miss - self.records
            taken.outer = self.close(miss)
            index_remove(&self.index, id)
            miss.link.next, self.unused = self.unused, id
        return True

    cdef inline double charge(self, Miss* taken, double cost, bint is_measured) noexcept:
        """What a miss that was just taken adds to the totals, where each second counts once."""
        if is_measured:
            if taken.is_covered:
                return 0
            cost = max(cost - taken.inner_cost, 0)
        if taken.outer and self.records[taken.outer].context in (0, taken.context):
            self.records[taken.outer].inner_cost += cost + taken.inner_cost
        return cost

    cdef inline Miss* running_here(self) noexcept:
        """The innermost load that the caller is part of, or NULL."""
        if not self.lone.open and not self.index.count:
            return NULL
        cdef uint32_t thread = this_thread()
        cdef Id id = NONE if self.lone.open else self.slot_of(thread)[0]
        cdef Miss* miss = &self.records[id] if id else &self.lone
        if miss.open and miss.thread == thread and miss.context == context():
            return miss if miss.frames < frames() else NULL
        return NULL

    cdef inline bint awaited_here(self, uint64_t fingerprint) noexcept:
        cdef Miss* miss = self.find(fingerprint, this_thread())
        return miss != NULL and miss.thread == this_thread()

    cdef inline void stop_timing(self, uint64_t fingerprint) noexcept:
        cdef Miss* miss = self.find(fingerprint, this_thread())
        if miss != NULL:
            miss.started = UNTIMED

    cdef inline void nest(self, uint64_t fingerprint, int depth, int height) noexcept:
        cdef Miss* miss = self.find(fingerprint, this_thread())
        if miss != NULL:
            miss.is_covered = depth > 1
            miss.depth = clamp(depth, miss.depth, RECURSION_DEPTH)
            miss.height = clamp(height, miss.height, RECURSION_DEPTH)

    cdef inline Miss* find(self, uint64_t fingerprint, uint32_t thread) noexcept:
        """This thread's miss of the key, or else the latest of another thread, or NULL."""
        if self.lone.open:
            return &self.lone if is_miss_of(&self.lone, fingerprint) else NULL
        cdef Id id = index_bucket(&self.index, <uint32_t>fingerprint)[0]
        cdef Miss* latest = NULL
        while id:
            if is_miss_of(&self.records[id], fingerprint):
                if self.records[id].thread == thread:
                    return &self.records[id]
                latest = latest if latest != NULL else &self.records[id]
            id = self.records[id].link.next
        return latest

    cdef int record_lone(self, uint32_t entries) except -1:
        cdef Miss moving = self.lone
        cdef Miss* miss = &moving
        self.lone.open = False
        cdef Id id = self.place_for(miss, entries)
        cdef Id* innermost = self.slot_of(miss.thread)
        self.records[id].open = False
        miss.outer = self.around(innermost[0], miss)
        if miss.outer:
            miss.depth = min(self.records[miss.outer].depth + 1, <int>RECURSION_DEPTH)
        self.records[id] = miss[0]
        index_add(&self.index, id)
        innermost[0] = id
        return 0

    cdef inline Id place_for(self, Miss* miss, uint32_t entries) except NONE:
        cdef uint64_t fingerprint = miss_fingerprint(miss)
        cdef Miss* earlier = self.find(fingerprint, miss.thread) if self.index.count else NULL
        cdef Id id
        if earlier != NULL and earlier.thread == miss.thread:
            id = earlier - self.records
            index_remove(&self.index, id)
        elif self.unused:
            id = self.unused
            self.unused = self.records[id].link.next
        elif self.made < <uint32_t>clamp(entries, FEWEST_MISSES, MOST_MISSES):
            if self.made >= self.room:
                resize(&self.records, doubled(self.room), sizeof(Miss))
                index_reserve(&self.index, self.records, doubled(self.room))
                self.room = doubled(self.room)
            id = self.made
            self.made += 1
        else:
            id = self.overwritten = self.overwritten % (self.made - 1) + 1
            index_remove(&self.index, id)
        return id

    cdef inline Id* slot_of(self, uint32_t thread) noexcept:
        """The one that has the thread's innermost miss; else a free one, or one to share."""
        cdef Id* vacant = &self.innermost[thread % THREAD_SLOTS]
        cdef Id* slot
        cdef int probe
        for probe in range(THREAD_PROBES - 1, -1, -1):
            slot = &self.innermost[(thread + probe) % THREAD_SLOTS]
            if slot[0] and self.records[slot[0]].thread == thread:
                return slot
            if slot[0] == NONE or not self.records[slot[0]].open:
                vacant = slot
        return vacant

    cdef inline Id around(self, Id id, Miss* miss) noexcept:
        """From `id` outwards, the first open miss that `miss` is within. Links may be stale."""
        cdef Miss* other
        for _ in range(RECURSION_DEPTH):
            if id == NONE:
                break
            other = &self.records[id]
            if other.open and other.thread == miss.thread and other.frames < miss.frames:
                return id
            id = other.outer
        return NONE

    cdef inline Id close(self, Miss* miss) noexcept:
        """Return the miss around it, or NONE."""
        cdef Id outer = self.around(miss.outer, miss)
        self.slot_of(miss.thread)[0] = outer
        if outer:
            rest_on(&self.records[outer], miss.height)
        return outer

    cdef list listed(self):
        """Each miss's fingerprint and prediction."""
        cdef Miss* miss
        cdef Id id
        found = []
        for id in range(self.made):
            miss = &self.records[id] if id else &self.lone
            if miss.open:
                found.append((miss_fingerprint(miss), miss.prediction))
        return found
