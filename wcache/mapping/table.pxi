# The keys and values: a hash table in insertion order, with sizes and deadlines.
#
# Removing an entry takes two steps. `detach` takes it out of the table and runs no user code.
# `release` hands over its key and value once the whole operation is done, because dropping them
# can run a `__del__` that uses the cache.

cimport cython
from cpython.object cimport (
    Py_EQ, PyObject, PyObject_RichCompareBool, PyTypeObject, inquiry, traverseproc, visitproc,
)
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.tuple cimport PyTuple_CheckExact, PyTuple_GET_ITEM, PyTuple_GET_SIZE

cdef enum:
    MOST_RESTARTS = 100  # of one search, each time with new keys to compare

cdef struct Entry:
    Link link
    PyObject* key  # NULL while the entry is unused
    PyObject* value
    Id node  # in the engine; once detached, the cause of the removal
    float cost  # the latest known

assert_size(2 * sizeof(Entry), CACHE_LINE)

cdef struct Order:  # of insertion; kept apart, so that two entries fill a cache line
    Id earlier
    Id later
    uint32_t hash_high  # with the entry's folded hash, this makes the whole one

cdef struct Expiry:
    double deadline  # infinite if there is none; only finite ones are in the heap
    uint32_t slot


cdef inline uint32_t folded(Py_hash_t hashed) noexcept:
    return <uint32_t>(<uint64_t>hashed ^ (<uint64_t>hashed >> 32) * 0x9E3779B1U)


cdef inline uint32_t high_half(Py_hash_t hashed) noexcept:
    return <uint64_t>hashed >> 32


cdef inline bint has_same_items(PyObject* one, PyObject* other) noexcept:
    """Whether they are plain tuples of the very same objects, as a function's keys often are."""
    cdef Py_ssize_t at
    if not (PyTuple_CheckExact(<object>one) and PyTuple_CheckExact(<object>other)):
        return False
    if PyTuple_GET_SIZE(<object>one) != PyTuple_GET_SIZE(<object>other):
        return False
    for at in range(PyTuple_GET_SIZE(<object>one)):
        if PyTuple_GET_ITEM(<object>one, at) != PyTuple_GET_ITEM(<object>other, at):
            return False
    return True


@cython.final
cdef class Table:
    cdef object anchor  # an object field makes Cython give the type to the garbage collector
    cdef Entry* entries
    cdef void* entry_memory
    cdef Order* order  # entry 0 closes the ring
    cdef double* sizes  # NULL while every size has been 1
    cdef Expiry* expiries  # NULL until there is a deadline
    cdef Heap deadlines
    cdef Index index
    cdef uint32_t room, made
    cdef uint32_t detached  # entries that have yet to be released
    cdef double expected  # entries in the end, or 0
    cdef Id unused
    cdef double size
    cdef uint64_t version  # changes when an entry comes or goes
    # A hash that no entry had at this version, so that the store after a miss need not search.
    cdef Py_hash_t absent_hash
    cdef uint64_t absent_version

    def __cinit__(self, double expected):
        self.expected = expected
        index_init(&self.index, sizeof(Entry))
        self.made = 1
        self.reserve(False, False)
        memset(self.entries, 0, sizeof(Entry))
        self.order[0] = Order(NONE, NONE, 0)

    def __dealloc__(self):
        drop_references(<PyObject*>self)
        free(self.entry_memory)
        free(self.order)
        free(self.sizes)
        free(self.expiries)
        free(self.deadlines.memory)
        free(self.index.buckets)

    cdef inline int reserve(self, bint sized, bint expiring) except -1:
        cdef uint32_t room = self.room, at
        cdef bint first_size = sized and self.sizes == NULL
        cdef bint first_deadline = expiring and self.expiries == NULL
        if self.unused == NONE and self.made >= room:
            room = enlarged(room, self.expected)
            self.entries = <Entry*>resize_aligned(
                &self.entry_memory, self.room * sizeof(Entry), room * sizeof(Entry)
            )
            index_reserve(&self.index, self.entries, room)
            resize(&self.order, room, sizeof(Order))
        elif not (first_size or first_deadline):
            return 0
        if sized or self.sizes != NULL:
            resize(&self.sizes, room, sizeof(double))
            for at in range(self.made if first_size else 0):
                self.sizes[at] = 1
        if expiring or self.expiries != NULL:
            heap_reserve(&self.deadlines, room, self.deadlines.positions, sizeof(Expiry))
            resize(&self.expiries, room, sizeof(Expiry))
            self.deadlines.positions = <char*>&self.expiries.slot
            for at in range(self.made if first_deadline else 0):
                self.expiries[at].deadline = INFINITY
        self.room = room
        return 0

    cdef inline int64_t find(self, key, Py_hash_t whole_hash) except -1:
        """The key's entry, or NONE. The answer holds until user code next runs."""
        if whole_hash == self.absent_hash and self.version == self.absent_version:
            return NONE
        cdef uint32_t hashed = folded(whole_hash)
        cdef Id id = index_bucket(&self.index, hashed)[0]
        cdef uint64_t version = self.version
        cdef bint equal, is_absent = True
        while id:
            if self.entries[id].key == <PyObject*>key:
                return id
            if self.entries[id].link.hash == hashed:
                if has_same_items(self.entries[id].key, <PyObject*>key):
                    return id
            if self.has_hash(id, whole_hash):  # as in a dict, only then may `==` be tried
                rival = <object>self.entries[id].key
                equal = PyObject_RichCompareBool(rival, key, Py_EQ)
                rival = None
                if version != self.version:  # __eq__ used the cache, or let another thread in
                    return self.find_amid_changes(key, whole_hash)
                if equal:
                    return id
                is_absent = False
            id = self.entries[id].link.next
        if is_absent:
            self.absent_hash, self.absent_version = whole_hash, version
        return NONE

    cdef inline int64_t find_parts(self, Parts* parts, Py_hash_t whole_hash) except -1:
        """Like `find`, but it runs no user code, so NONE may also mean that it cannot tell."""
        cdef uint32_t hashed = folded(whole_hash)
        cdef Id id = index_bucket(&self.index, hashed)[0]
        while id and self.entries[id].link.hash != hashed:
            id = self.entries[id].link.next
        if id == NONE:
            self.absent_hash, self.absent_version = whole_hash, self.version
            return NONE
        return id if parts_plainly_equal(parts, self.entries[id].key) else NONE

    cdef inline bint has_hash(self, Id id, Py_hash_t hashed) noexcept:
        return self.entries[id].link.hash == folded(hashed) and (
            self.order[id].hash_high == high_half(hashed)
        )

    cdef int64_t find_amid_changes(self, key, Py_hash_t hashed) except -1:
        """Compare each key only once, so that the search ends even if every __eq__ interferes."""
        cdef dict verdicts = {}  # by address; each keeps its key alive, so no address is reused
        cdef list rivals = []
        cdef Id id, found
        cdef uint64_t version
        for _ in range(MOST_RESTARTS):
            found, id = NONE, index_bucket(&self.index, folded(hashed))[0]
            while id and not found:
                if self.has_hash(id, hashed):
                    verdict = verdicts.get(<uintptr_t>self.entries[id].key)
                    if verdict is None:
                        rivals.append(<object>self.entries[id].key)
                    elif verdict[0]:
                        found = id
                    verdict = None
                id = self.entries[id].link.next
            if not rivals:
                version = self.version
                verdicts.clear()
                if version == self.version:
                    return found
            while rivals:
                rival = rivals.pop()
                verdicts[<uintptr_t><PyObject*>rival] = (
                    PyObject_RichCompareBool(rival, key, Py_EQ), rival
                )
                rival = None
        raise RuntimeError("comparing keys keeps adding equal keys to the cache")

    cdef inline Py_hash_t hash_of(self, Id id) noexcept:
        cdef uint64_t high = self.order[id].hash_high
        return <Py_hash_t>(high << 32 | self.entries[id].link.hash ^ <uint32_t>(high * 0x9E3779B1U))

    cdef inline double size_of(self, Id id) noexcept:
        return 1 if self.sizes == NULL else self.sizes[id]

    cdef inline double deadline_of(self, Id id) noexcept:
        return INFINITY if self.expiries == NULL else self.expiries[id].deadline

    cdef inline Id first_expired(self, double now) noexcept:
        if self.deadlines.count and self.deadlines.items[0].priority <= now:
            return self.deadlines.items[0].id
        return NONE

    cdef inline Id add(
        self, key, value, Py_hash_t hashed, double size, double deadline, Id later
    ) noexcept:
        """Add an entry just before `later`, which is NONE for the end."""
        cdef Id id = self.add_unindexed(key, value, hashed, size, deadline, later)
        index_add(&self.index, id)
        return id

    cdef inline Id add_unindexed(
        self, key, value, Py_hash_t hashed, double size, double deadline, Id later
    ) noexcept:
        cdef Id id = self.unused
        if id:
            self.unused = self.entries[id].link.next
        else:
            id = self.made
            self.made += 1
        Py_INCREF(key)
        Py_INCREF(value)
        cdef Entry* entry = &self.entries[id]
        entry.link.hash, entry.key, entry.value = folded(hashed), <PyObject*>key, <PyObject*>value
        self.order[id] = Order(self.order[later].earlier, later, high_half(hashed))
        self.order[self.order[id].earlier].later = id
        self.order[later].earlier = id
        if self.sizes != NULL:
            self.sizes[id] = size
        if self.expiries != NULL:
            self.expiries[id].deadline = deadline
            if deadline < INFINITY:
                heap_push(&self.deadlines, id, deadline)
        self.size += size
        self.version += 1
        return id

    cdef inline void prefetch_removal(self, Id id) noexcept:
        cdef Entry* entry = &self.entries[id]
        prefetch(entry.key)
        prefetch(entry.value)
        prefetch(index_bucket(&self.index, entry.link.hash))

    cdef inline void detach(self, Id id) noexcept:
        cdef Order order = self.order[id]
        index_remove(&self.index, id)
        self.order[order.earlier].later = order.later
        self.order[order.later].earlier = order.earlier
        if self.deadline_of(id) < INFINITY:
            heap_remove(&self.deadlines, id)
        self.size = self.size - self.size_of(id) if self.index.count else 0
        self.detached += 1
        self.version += 1

    cdef inline void release(self, Id id) noexcept:
        """Let a detached entry's key and value go, which may run user code."""
        cdef PyObject* key = self.entries[id].key
        cdef PyObject* value = self.entries[id].value
        self.entries[id].key = NULL
        self.entries[id].link.next = self.unused
        self.unused = id
        self.detached -= 1
        Py_XDECREF(key)
        Py_XDECREF(value)

    cdef int compact(self, Table spare) except -1:
        """Number the entries again from 1, in arrays that just fit. None may be detached.

        `spare` must be new, and is left with the old arrays.
        """
        cdef Id moved, id = self.order[0].later
        cdef Entry* entry
        while id:
            entry = &self.entries[id]
            spare.reserve(self.sizes != NULL, self.expiries != NULL)
            moved = spare.add_unindexed(
                <object>entry.key, <object>entry.value, self.hash_of(id), self.size_of(id),
                self.deadline_of(id), NONE,
            )
            spare.entries[moved].node, spare.entries[moved].cost = entry.node, entry.cost
            id = self.order[id].later
        index_fill(&spare.index, spare.made - 1)
        self.entries, spare.entries = spare.entries, self.entries
        self.entry_memory, spare.entry_memory = spare.entry_memory, self.entry_memory
        self.order, spare.order = spare.order, self.order
        self.sizes, spare.sizes = spare.sizes, self.sizes
        self.expiries, spare.expiries = spare.expiries, self.expiries
        self.deadlines, spare.deadlines = spare.deadlines, self.deadlines
        self.index, spare.index = spare.index, self.index
        self.room, spare.room = spare.room, self.room
        self.made, spare.made = spare.made, self.made
        self.unused = NONE
        self.version += 1
        return 0


cdef int visit_references(PyObject* owner, visitproc visit, void* argument) noexcept:
    cdef Entry* entries = (<Table>owner).entries
    cdef int stop = 0
    cdef Id id
    for id in range(1, (<Table>owner).made):
        if entries[id].key != NULL:
            stop = visit(entries[id].key, argument) or visit(entries[id].value, argument)
            if stop:
                break
    return stop


cdef int drop_references(PyObject* owner) noexcept:
    """Only for a table that nothing can reach any more."""
    cdef Entry* entries = (<Table>owner).entries
    cdef Id id, made = (<Table>owner).made
    (<Table>owner).made = 1
    for id in range(1, made):
        if entries[id].key != NULL:
            Py_XDECREF(entries[id].key)
            Py_XDECREF(entries[id].value)
    return 0


# Cython has no way to declare references that live in a C array.
(<PyTypeObject*>Table).tp_traverse = <traverseproc>visit_references
(<PyTypeObject*>Table).tp_clear = <inquiry>drop_references
