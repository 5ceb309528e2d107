# Keeps the table and the engine in step. Nothing here runs user code, except `Contents.finish`.

cimport cython
from cpython.object cimport PyObject

cdef extern from "Python.h":
    bint pause_collector "PyGC_Disable"() noexcept  # returns whether it was on
    bint resume_collector "PyGC_Enable"() noexcept

# The bytes that a full cache takes for an entry, beside its key and value.
ENTRY_OVERHEAD = 330

cdef enum:  # causes of removal
    EVICTED = 0
    EXPIRED = 1
    REPLACED = 2
    DELETED = 3
    RENEWED = 4  # replaced by the same object, which a listener must not close

cdef tuple CAUSES = ("evicted", "expired", "replaced", "deleted")

cdef enum:
    MOST_EXPIRED = 256  # per operation, beyond those whose space it needs
    FEWEST_COMPACTED = 1024  # entries that the arrays have held

cdef struct Removals:  # a queue of detached entries, chained by `link.next`
    Id first
    Id last

cdef struct Item:  # what is known of a value that is to be stored
    Py_hash_t hashed
    double size
    double cost  # negative if unknown
    double paid  # for its miss, in the totals
    double now
    double deadline
    bint ranked  # the engine has had its request
    bint optional  # it may be declined
    bint may_overfill  # it evicts nothing
    Offer offer


cdef class Watcher:
    """Hears of each entry that comes or goes: after the change, and before any user code runs.

    A replacement is a removal and then an addition. `key` is the object that the table holds.
    """

    cdef int added(self, key, double size) except -1:
        return 0

    cdef int removed(self, key, double size, int cause) except -1:
        return 0


@cython.final
cdef class Contents:
    cdef Table table
    cdef Engine engine
    cdef Misses waiting
    cdef double capacity
    cdef Id next_victim  # the entry that the next store will probably evict
    cdef object on_removal
    cdef Watcher watcher
    cdef uint64_t misses, expirations
    cdef double miss_cost
    cdef double lru_miss_cost  # as last read
    cdef double peak_size

    def __cinit__(self, Engine engine not None, on_removal):
        self.table = Table(engine.most_entries() + 2 if engine.most_entries() else 0)
        self.waiting = Misses()
        self.engine = engine
        self.capacity = engine.capacity()
        self.on_removal = on_removal

    cdef inline void hit(self, Id id, double prediction) noexcept:
        cdef Entry* entry = &self.table.entries[id]
        self.engine.hit(entry.node, entry.cost, prediction)
        cdef Miss* reader = self.waiting.running_here()
        if reader != NULL:
            rest_on(reader, self.engine.latest_height())

    cdef inline int miss(self, uint64_t fingerprint, double now, double prediction) except -1:
        self.waiting.add(fingerprint, now, prediction, self.table.index.count)
        self.misses += 1
        self.engine.miss(fingerprint)
        if self.next_victim:  # prefetching a null address is slow
            self.table.prefetch_removal(self.next_victim)
        return 0

    cdef inline uint64_t fingerprint_of(self, Id id) noexcept:
        return self.engine.fingerprint_of(self.table.entries[id].node)

    cdef void find_shapes(self) noexcept:
        """Shapes are worked out only for a model that uses them, and now one does."""
        cdef Id id = self.table.order[0].later
        cdef Entry* entry
        while id:
            entry = &self.table.entries[id]
            self.engine.set_shape(entry.node, shape_of(<object>entry.key, True))
            id = self.table.order[id].later

    cdef inline bint lacks_room(self, Id replaced, double size) noexcept:
        if replaced:
            return self.table.index.count > 1 and (
                self.table.size - self.table.size_of(replaced) + size > self.capacity
            )
        return self.table.index.count and self.table.size + size > self.capacity

    cdef inline int64_t put(self, Id old, key, value, Item* item, Removals* removed) except -1:
        """Make room, store a value in place of the entry `old`, and return its entry or NONE."""
        pinned = pin_locks()
        try:
            return self.put_pinned(old, key, value, item, removed)
        finally:
            unpin_locks(pinned)

    cdef inline int64_t put_pinned(
        self, Id old, key, value, Item* item, Removals* removed
    ) except -1:
        cdef Id node = NONE, id
        cdef bint rests
        self.table.reserve(item.size != 1, item.deadline < INFINITY)
        if old and self.table.deadline_of(old) <= item.now:
            self.remove(old, EXPIRED, removed)
            old = NONE
        if old and self.engine.is_state(self.table.entries[old].node) != item.offer.is_state:
            self.remove(old, self.replacement(old, value), removed)
            old = NONE
        while self.lacks_room(old, item.size) and self.table.first_expired(item.now):
            self.remove(self.table.first_expired(item.now), EXPIRED, removed)
        cdef bint full = self.lacks_room(old, item.size)
        rests = self.engine.should_rest(&item.offer, full)
        if rests != self.engine.is_resting():
            self.replace_engine(self.capacity, rests)
        if full:
            self.engine.wake()
        if old:
            node = self.engine.revise(self.table.entries[old].node, &item.offer)
            key = <object>self.table.entries[old].key  # as in a dict, the first key object stays
        elif item.ranked:
            node = self.engine.find_request(&item.offer)
        if node == NONE:
            node = self.engine.request(&item.offer)
        if item.offer.missed:
            self.engine.count_miss(node, item.paid)
        if item.optional and full and not old and self.engine.is_worth_less_than_its_room(node):
            self.engine.leave_out(node)
            return NONE
        id = self.table.add(key, value, item.hashed, item.size, item.deadline, old)
        self.table.entries[id].node = node
        self.table.entries[id].cost = (
            item.offer.cost if item.cost >= 0 else self.engine.cost_of(node)
        )
        if old:
            self.detach(old, self.replacement(old, value), removed)
        cdef bint alive = item.deadline > item.now, evicts = alive and not item.may_overfill
        while evicts and self.table.size > self.capacity and self.table.index.count > 1:
            self.remove(self.engine.victim(), EVICTED, removed)
        self.engine.admit(node, id)
        self.peak_size = max(self.peak_size, self.table.size if alive else 0)
        self.next_victim = self.engine.foresee_victim()
        if self.next_victim:
            prefetch(&self.table.entries[self.next_victim])
            prefetch(&self.table.order[self.next_victim])
        if not alive:
            self.remove(id, EXPIRED, removed)
        return id

    cdef int store_again(self, Id id, double size, double now, double deadline) except -1:
        """Give an entry another size or deadline. This is a whole operation, with its `finish`."""
        cdef Entry* entry = &self.table.entries[id]
        cdef Removals removed = Removals(NONE, NONE)
        cdef Item item
        key, value = <object>entry.key, <object>entry.value
        memset(&item, 0, sizeof(Item))
        item.hashed, item.size, item.cost = self.table.hash_of(id), size, entry.cost
        item.now, item.deadline = now, deadline
        item.offer = repeated_offer(self.fingerprint_of(id), size, entry.cost, now, deadline)
        item.offer.shape = shape_of(key, self.engine.uses_shape())
        item.offer.is_state = self.engine.is_state(entry.node)
        id = self.put(id, key, value, &item, &removed)
        return self.finish(&removed, id)

    cdef inline int replacement(self, Id old, value) noexcept:
        return RENEWED if self.table.entries[old].value == <PyObject*>value else REPLACED

    cdef int replace_engine(self, double capacity, bint rests) except -1:
        """Hand the entries, and what has been learned, to an engine with arrays that just fit."""
        cdef Table table = self.table
        cdef bint collected = pause_collector()  # making objects must not run a user's __del__
        pinned = pin_locks()
        try:
            self.engine = engine_successor(
                self.engine, capacity, rests, <char*>&table.entries.node, sizeof(Entry)
            )
        finally:
            unpin_locks(pinned)
            if collected:
                resume_collector()
        self.capacity, table.expected = capacity, self.engine.most_entries()
        table.expected += 2 if table.expected else 0
        return 0

    cdef inline bint is_sparse(self) except -1:
        """Whether sized entries have become so few that the unused arrays matter to the budget."""
        cdef uint32_t made = self.table.made, count = self.table.index.count
        if count >= made // 2 or made < FEWEST_COMPACTED or self.table.sizes == NULL:
            return False
        return (made - count) * <double>ENTRY_OVERHEAD > self.capacity / 4

    cdef int compact(self) except -1:
        """Give back the memory of entries that have gone. Every entry's number changes."""
        cdef Table table = self.table, spare = Table(table.expected)
        if table.detached:  # an operation further out still has their numbers
            return 0
        pinned = pin_locks()
        try:
            self.replace_engine(self.capacity, self.engine.is_resting())
            table.compact(spare)
            self.next_victim = NONE
            self.claim_nodes()
        finally:
            unpin_locks(pinned)
        spare = None
        return_free_memory()
        return 0

    cdef void claim_nodes(self) noexcept:
        """Tell the engine the entries' numbers, which now run from 1 without a gap."""
        cdef Id id
        for id in range(1, self.table.made):
            self.engine.set_owner(self.table.entries[id].node, id)

    cdef inline void remove(self, Id id, int cause, Removals* removed) noexcept:
        if cause == EVICTED:
            self.engine.evict(self.table.entries[id].node)
        else:
            self.engine.delete(self.table.entries[id].node)
        self.expirations += cause == EXPIRED
        self.detach(id, cause, removed)

    cdef inline void detach(self, Id id, int cause, Removals* removed) noexcept:
        self.table.detach(id)
        self.table.entries[id].node = cause
        self.table.entries[id].link.next = NONE
        if removed.first:
            self.table.entries[removed.last].link.next = id
        else:
            removed.first = id
        removed.last = id

    cdef inline void expire(self, double now, uint32_t most, Removals* removed) noexcept:
        while most and self.table.first_expired(now):
            self.remove(self.table.first_expired(now), EXPIRED, removed)
            most -= 1

    cdef inline int finish(self, Removals* removed, Id added=NONE, list pairs=None) except -1:
        """Tell of an operation's changes, and let the removed objects go. Any user code may run."""
        if self.watcher is None:
            return self.release(removed, pairs) if removed.first else 0
        pinned = pin_locks()
        try:
            self.tell_watcher(removed.first, added)
        finally:
            unpin_locks(pinned)
            self.release(removed, pairs)
        return 0

    cdef int tell_watcher(self, Id id, Id added) except -1:
        cdef Table table = self.table
        cdef double size = table.size_of(added)
        key = <object>table.entries[added].key if added else None
        while id:
            if id == added:  # it had expired when it was stored
                self.watcher.added(key, size)
                added = NONE
            self.watcher.removed(
                <object>table.entries[id].key, table.size_of(id), table.entries[id].node
            )
            id = table.entries[id].link.next
        return self.watcher.added(key, size) if added else 0

    cdef inline int release(self, Removals* removed, list pairs) except -1:
        cdef Id id
        if self.on_removal is not None or pairs is not None:
            self.hand_over(removed, pairs)
        while removed.first:
            id = removed.first
            removed.first = self.table.entries[id].link.next
            self.table.release(id)
        return self.compact() if self.is_sparse() else 0

    cdef int hand_over(self, Removals* removed, list pairs) except -1:
        cdef Id id
        cdef int cause
        interruption = None
        while removed.first:
            id = removed.first
            removed.first = self.table.entries[id].link.next
            key, value = <object>self.table.entries[id].key, <object>self.table.entries[id].value
            cause = self.table.entries[id].node
            self.table.release(id)
            if pairs is not None:
                pairs.append((key, value))
            if self.on_removal is not None and cause != RENEWED:
                try:
                    tell_listener(self.on_removal, key, value, CAUSES[cause])
                except BaseException as error:  # such as Ctrl-C: it waits for the other removals
                    interruption = error
        if interruption is not None:
            raise interruption
        return 0


cdef int tell_listener(listener, key, value, cause) except -1:
    try:
        listener(key, value, cause)
    except Exception:
        import logging

        logging.getLogger("wcache").exception("the on_removal listener failed")
    return 0
