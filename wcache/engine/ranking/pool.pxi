# All nodes and classes, and which caches hold each key.
#
# The strategies simulate caches of their own. The real cache is lazy: it loads a key only when
# it is requested, and when it must evict, it takes a candidate, a resident key that the leading
# strategy does not hold. So it never pays more than the leader would.

cdef enum:  # the strategies that the real cache can follow
    PREDICTIVE = 0
    FALLBACK = 1

cdef enum Mode:  # how ranks are kept; each takes the shortcuts of the one before
    EXACT_TIMES  # a callable's predictions, as they are
    LEVELS  # a model's, which age
    SHORT_CHAINS  # ranks are exact only near the cursors, which equal sizes hold steady
    BATCHES  # hits wait in a queue, and the insurance works on samples


@cython.final
cdef class Pool:
    cdef double capacity  # in units of size
    cdef bint unit_sizes
    cdef Mode mode
    cdef uint8_t followable  # the flags of the strategies that have candidates
    cdef uint64_t clock  # look-ups, and stores of new keys that follow none
    cdef uint64_t lookups
    cdef uint64_t random

    cdef Node* nodes
    cdef void* node_memory
    cdef uint32_t room  # the length of every array that is indexed by node
    cdef uint32_t made
    cdef Id unused  # a chain of nodes to use again
    cdef Index ghosts
    cdef Id* idle  # a ring of ghosts, in the order in which nothing held them any more
    cdef uint32_t idle_start, idle_count
    cdef Heap[2] candidates

    cdef WeightClass* by_number[CLASSES]
    cdef WeightClass* classes[CLASSES]  # those in use, lightest first
    cdef int class_count

    cdef uint32_t entries  # resident keys
    cdef double size  # their size
    cdef double cost  # and what it would cost to load them all

    def __cinit__(self, double capacity, bint unit_sizes, Mode mode, uint64_t seed):
        self.capacity, self.unit_sizes, self.mode, self.random = capacity, unit_sizes, mode, seed
        index_init(&self.ghosts, sizeof(Node))
        self.made = 1

    def __dealloc__(self):
        cdef int at
        for at in range(self.class_count):
            class_free(self.classes[at])
        free(self.node_memory)
        free(self.ghosts.buckets)
        free(self.idle)
        free(self.candidates[<int>PREDICTIVE].memory)
        free(self.candidates[<int>FALLBACK].memory)

    cdef inline double most_entries(self) noexcept:
        """Or 0 if that is not known."""
        return self.capacity if self.unit_sizes and self.capacity < MOST_RECORDS else 0

    cdef int grow(self) except -1:
        cdef uint32_t room = enlarged(self.room, 1.25 * self.most_entries())
        cdef int side
        cdef Heap* heap
        self.nodes = <Node*>resize_aligned(
            &self.node_memory, self.room * sizeof(Node), room * sizeof(Node)
        )
        if self.room == 0:
            memset(self.nodes, 0, sizeof(Node))  # NONE is read as a key of no size
        # Before anything else can fail, everything must follow the move.
        self.ghosts.records = <char*>self.nodes
        self.candidates[<int>PREDICTIVE].positions = <char*>&self.nodes.status.candidate_position
        self.candidates[<int>FALLBACK].positions = <char*>&self.nodes.fallback_position
        index_reserve(&self.ghosts, self.nodes, room)
        for side in range(2):
            heap = &self.candidates[side]
            heap_reserve(heap, room, heap.positions, sizeof(Node))
        resize(&self.idle, room, sizeof(Id))
        if self.idle_start + self.idle_count > self.room:  # the ring wraps; straighten it
            memcpy(
                self.idle + self.room,
                self.idle,
                (self.idle_start + self.idle_count - self.room) * sizeof(Id),
            )
        self.room = room
        return 0

    cdef WeightClass* open_class(self, int number) except NULL:
        cdef WeightClass* group = class_new(number, self.mode == EXACT_TIMES)
        cdef int at = self.class_count
        while at and self.classes[at - 1].number > number:
            self.classes[at] = self.classes[at - 1]
            at -= 1
        self.classes[at] = self.by_number[number] = group
        self.class_count += 1
        return group

    cdef inline WeightClass* class_of(self, Id id) noexcept:
        return self.by_number[self.nodes[id].weight_class]

    cdef inline double worth_at(self, WeightClass* group, uint32_t rank) noexcept:
        """The logarithm of cost / size / predicted wait, comparable between classes."""
        cdef double priority = ranks_priority(&group.ranks, rank)
        if self.mode != EXACT_TIMES:
            return group.log2_weight + (priority - UNIT_LEVEL) * (1.0 / LEVELS_PER_DOUBLING)
        cdef Node* node = &self.nodes[group.ranks.ids[rank]]
        cdef double wait = min(max(-priority - self.lookups, 0) + 1, 1e30)
        return quick_log2(weight_of(node.cost, node.size)) - quick_log2(wait)

    cdef inline double worth(self, Id id) noexcept:
        return self.worth_at(self.class_of(id), self.nodes[id].rank)

    cdef inline Id new_ghost(self, uint64_t fingerprint) noexcept:
        cdef Id id = self.unused
        if id:
            self.unused = self.nodes[id].link.next
        else:
            id = self.made
            self.made += 1
            self.nodes[id].flags = 0
        self.nodes[id].link.hash = <uint32_t>fingerprint
        self.nodes[id].fingerprint_high = fingerprint >> 32
        index_add(&self.ghosts, id)
        return id

    cdef inline Id find_ghost(self, uint64_t fingerprint) noexcept:
        cdef Id id = index_bucket(&self.ghosts, <uint32_t>fingerprint)[0]
        while id and node_fingerprint(&self.nodes[id]) != fingerprint:
            id = self.nodes[id].link.next
        return id

    cdef inline void drop_ghost(self, Id id) noexcept:
        index_remove(&self.ghosts, id)
        self.nodes[id].link.next = self.unused
        self.unused = id

    cdef inline void hold(self, Id id, uint8_t holder) noexcept:
        """The simulated cache with the flag `holder` takes a key that it did not have."""
        cdef Node* node = &self.nodes[id]
        if id == NONE:
            return
        if node.flags & RESIDENT and holder & self.followable:
            heap_remove(&self.candidates[holder == IN_FALLBACK], id)
        node.flags |= holder

    cdef inline void release(self, Id id, uint8_t holder) noexcept:
        """The simulated cache with the flag `holder` gives up a key that it had."""
        cdef Node* node = &self.nodes[id]
        if id == NONE:
            return
        node.flags &= ~holder
        if node.flags & RESIDENT:
            self.add_candidate(id, holder & self.followable)
        else:
            self.note_if_idle(id)

    cdef inline void add_candidate(self, Id id, uint8_t followable) noexcept:
        if followable & IN_PREDICTIVE:
            heap_push(&self.candidates[<int>PREDICTIVE], id, self.worth(id))
        if followable & IN_FALLBACK:
            heap_push(
                &self.candidates[<int>FALLBACK], id, self.clock * (self.mode < SHORT_CHAINS)
            )

    cdef inline void note_if_idle(self, Id id) noexcept:
        if not self.nodes[id].flags & (WANTED | QUEUED):
            self.nodes[id].flags |= QUEUED
            self.idle[(self.idle_start + self.idle_count) & (self.room - 1)] = id
            self.idle_count += 1

    cdef inline Id pop_idle(self) noexcept:
        """The longest idle ghost, or NONE if that one has found a use since."""
        cdef Id id = self.idle[self.idle_start]
        self.idle_start = (self.idle_start + 1) & (self.room - 1)
        self.idle_count -= 1
        cdef uint32_t soon = (self.idle_start + min(self.idle_count // 2, 8)) & (self.room - 1)
        prefetch(&self.nodes[self.idle[soon]])
        self.nodes[id].flags &= ~QUEUED
        return id if self.nodes[id].flags == RANKED else NONE

    cdef inline void make_resident(self, Id id, Id owner) noexcept:
        cdef Node* node = &self.nodes[id]
        index_remove(&self.ghosts, id)
        node.link.next = owner
        node.flags |= RESIDENT
        self.add_candidate(id, self.followable & ~node.flags)
        self.count_in(id, 1)

    cdef inline void make_ghost(self, Id id) noexcept:
        cdef Node* node = &self.nodes[id]
        if self.followable & ~node.flags & IN_PREDICTIVE:
            heap_remove(&self.candidates[<int>PREDICTIVE], id)
        if self.followable & ~node.flags & IN_FALLBACK:
            heap_remove(&self.candidates[<int>FALLBACK], id)
        node.flags &= ~RESIDENT
        node.status.evicted_at = node.profile.last  # as if at once, which is never a surprise
        index_add(&self.ghosts, id)
        self.count_in(id, -1)

    cdef inline void count_in(self, Id id, int sign) noexcept:
        cdef WeightClass* group = self.class_of(id)
        cdef Node* node = &self.nodes[id]
        group.entries += sign
        group.size = group.size + sign * <double>node.size if group.entries else 0
        self.entries += sign
        self.size = self.size + sign * <double>node.size if self.entries else 0
        self.cost = max(self.cost + sign * <double>node.cost, 0)
