# The size of an entry, for a cache with a budget in bytes.
#
# An entry is charged for what only the cache keeps alive. If it also refers to something that the
# program holds, it is watched, because the program may let go. A later store then audits the
# watched entries of all caches, once enough has happened for the budget to be at risk.

from _weakref import ref as weak_reference

cimport cython
from cpython.object cimport PyObject
from cpython.time cimport perf_counter
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uintptr_t
from libc.string cimport memset

cdef enum:
    WATCH_BYTES = 64  # for each watched entry
    LEAST_ALLOWANCE = 800  # of a walk's work
    BYTES_PER_AUDIT_WORK = 2  # of growth, before a large audit is repeated
    MOST_PATIENCE = 16

cdef enum:  # what is noted of a watched entry
    CHARGES_TOP = 1  # its value counts, whoever else refers to it
    NOT_FOUND = 2  # at the last audit, when its store may have been under way

# A function cannot make objects faster than this, so a longer walk has left what it made.
cdef double WORK_PER_SECOND = 1e8
cdef double AUDIT_SLACK = 0.25  # of a budget: so much growth brings on an audit
cdef double LEAST_AUDIT_SECONDS = 1, AUDIT_TIME_SHARE = 0.01  # between audits, without growth
cdef double RESIDENT_CHECK_SECONDS = 0.002


@cython.final
cdef class Auditor:
    """There is one, since the entries of two caches may be all that holds an object."""

    cdef dict sizers  # weak references by address, to those that have watched an entry
    cdef Hints hints
    cdef double work  # that the next audit is expected to take
    cdef double due, next_check  # by the clock
    cdef double resident  # the least since the last audit

    def __cinit__(self):
        self.sizers, self.hints = {}, Hints()

    @cython.critical_section
    cdef inline Hints latest_hints(self):
        return self.hints

    cdef int enrol(self, Sizer sizer) except -1:
        if not self.sizers:
            self.restart(0)
        sizers, address = self.sizers, <uintptr_t><PyObject*>sizer
        sizers[address] = weak_reference(sizer, lambda _: sizers.pop(address, None))
        return 0

    @cython.critical_section
    cdef void restart(self, double seconds) noexcept:
        self.due = perf_counter() + max(LEAST_AUDIT_SECONDS, seconds / AUDIT_TIME_SHARE)
        self.resident = resident_bytes()

    @cython.critical_section
    cdef bint is_due(self, double growth, double capacity) noexcept:
        cdef double slack = max(AUDIT_SLACK * capacity, BYTES_PER_AUDIT_WORK * self.work)
        if growth > slack:
            return True
        cdef double resident, now = perf_counter()
        if now < self.next_check:
            return False
        self.next_check, resident = now + RESIDENT_CHECK_SECONDS, resident_bytes()
        self.resident = min(self.resident, resident)
        return now > self.due or resident - self.resident > slack

    cdef int run(self) except -1:
        cdef double started = perf_counter()
        cdef Audit audit = Audit()
        cdef Sizer sizer
        cdef double rise = resident_bytes()
        with cython.critical_section(lock_of(self)):
            rise -= self.resident
        self.restart(0)  # so that other threads start no audit meanwhile
        sizers = [reference() for reference in list(self.sizers.values())]
        batches = []
        for sizer in sizers:
            if sizer is not None and (cache := sizer.cache()) is not None:
                with cython.critical_section(lock_of(cache)):
                    batches.append((sizer, cache, sizer.watched_entries()))
        for sizer, cache, entries in batches:
            sizer.submit(audit, entries)
        audit.run()
        for sizer, cache, entries in batches:
            with cython.critical_section(lock_of(cache)):
                sizer.take_findings(audit, entries, rise)
        cdef Hints hints = audit.confirmed(self.latest_hints())
        with cython.critical_section(lock_of(self)):
            self.hints, self.work = hints, audit.live_work()
        self.restart(perf_counter() - started)
        return 0


cdef Auditor AUDITOR = Auditor()


@cython.final
cdef class Watched:
    """An entry, for the length of an audit."""

    cdef object key, value
    cdef uintptr_t address  # by which it is watched
    cdef int note
    cdef double size
    cdef uint32_t number


cdef inline uintptr_t watched_address(PyObject* key, PyObject* value) noexcept:
    """The value's, unless it is of a kind that unrelated entries have in common."""
    if value == <PyObject*>None or type(<object>value) is bool or type(<object>value) is int:
        return <uintptr_t>key
    return <uintptr_t>value


@cython.final
cdef class Sizer:
    """One for each cache, whose lock guards it. It holds no key or value, so keeps none alive."""

    cdef object __weakref__
    cdef object cache  # a weak reference
    cdef dict watched  # notes by address; None until there is one
    cdef dict corrections  # from an audit, by the addresses of a key and its value
    cdef double borrowed, stored  # bytes since the last audit: uncharged, and charged
    cdef double loans  # entries that were watched since the last audit
    cdef double usual_loan  # the bytes that such an entry has lately been left with
    cdef double patience  # doubles with each audit that finds little
    cdef double overhead
    cdef Leavings leavings

    def __cinit__(self, Core cache not None):
        self.cache, self.patience, self.overhead = weak_reference(cache), 1, ENTRY_OVERHEAD

    def entry_size(self, key, value):
        """About how many bytes the cache takes to hold this key and value."""
        cdef Desk desk = this_desk()
        cdef Run run = Run(NULL, -1, 0, 0)
        cdef Gauge gauge = desk.take_gauge(value, &run)
        cdef Core cache = self.cache()
        cdef Contents contents = cache.operations.contents
        cdef double started = 0
        if gauge is not None and not is_quick(value):
            started = perf_counter()
        cdef Walk walk = desk.take_walk()
        cdef double size = self.measure(walk, key, value, gauge, &run, contents.capacity)
        desk.put_back(walk)
        walk = None
        if self.watched or self.corrections:
            started = started or perf_counter()
            self.stored += size
            if self.watched and AUDITOR.is_due(self.growth(), contents.capacity):
                AUDITOR.run()
            if self.corrections:
                self.correct(cache)
        if self.leavings.until_collection:
            collect_if_due(&self.leavings, contents.capacity)
        trim_if_due(&self.leavings, contents.table.index.count, size, contents.capacity)
        if gauge is not None and started:
            with cython.critical_section(lock_of(gauge)):
                gauge.seconds += perf_counter() - started
        return <Py_ssize_t>min(with_surcharge(&self.leavings, size, contents.capacity), 1e18)

    cdef inline double growth(self) noexcept:
        """The bytes that may have gone uncharged since the last audit."""
        return max(self.borrowed, self.loans * self.usual_loan) + self.stored / self.patience

    cdef double measure(
        self, Walk walk, key, value, Gauge gauge, Run* run, double capacity
    ) except -1:
        cdef Graph graph = walk.graph
        # In `cache[key] = value`, the caller's variables cannot be told from lasting references.
        cdef bint charges_top = run.others < 0
        if gauge is not None:
            walk.allowance = LEAST_ALLOWANCE + WORK_PER_SECOND * run.seconds
        walk.add_entry()
        cdef uint32_t top = walk.add_value(value, 0 if charges_top else run.others)
        walk.add_key(<PyObject*>key, 0, 1)
        walk.end_entry()
        if graph.count == 1:
            return graph.parts[1].size + self.overhead
        walk.hints = AUDITOR.latest_hints()
        walk.explore()
        if top and charges_top and graph.parts[top].found:
            if walk.cut_short or walk.hints_met & HELD_WITH_VALUE:  # it may be a node of that tree
                graph.parts[top].references, charges_top = graph.parts[top].found + 1, False
        graph.mark_live()
        cdef bint is_borrowed = top and graph.parts[top].live
        # What a plain `set` finds held is mostly held by the caller's variables, and not for long.
        cdef bint is_doubtful = gauge is None and not is_borrowed
        if walk.foreign:
            walk.read_foreign(is_doubtful)
        cdef double size = graph.total(False), borrowed = graph.total(True)
        if walk.has_unseen and gauge is not None:
            with cython.critical_section(lock_of(gauge)):
                gauge.reads_memory, size = True, max(size, run.growth)
        if size <= capacity and graph.owns_a_cycle():
            self.leavings.until_collection -= size
        if is_trivial(walk, borrowed):
            return size + borrowed + self.overhead
        if is_doubtful and borrowed > AUDIT_SLACK * capacity:
            is_doubtful = False
        size += self.settle_loans(graph, is_doubtful, HELD_WITH_VALUE if is_borrowed else HELD)
        self.watch(watched_address(<PyObject*>key, <PyObject*>value), CHARGES_TOP * charges_top)
        return max(size, 0) + self.overhead + WATCH_BYTES

    cdef double settle_loans(self, Graph graph, bint charges_new, int hint) except? -1:
        """Remember what the entry shares. Return the change to its size until the next audit."""
        cdef Hints hints = AUDITOR.latest_hints()
        cdef double change = 0
        cdef uint32_t number
        cdef Part* part
        for number in range(2, graph.count + 1):
            part = &graph.parts[number]
            if hints.get(part):
                if part.value == NULL and not part.live:  # another entry has paid for this block
                    change -= part.size
                continue
            if part.live:
                if charges_new or part.in_key and is_leaf(<object>part.value):
                    change += part.size
                else:
                    self.borrowed += part.size
            if part.value == NULL or part.opened and is_anchor(part) and is_worth_a_hint(part):
                hints.put(part, hint)
        return change

    cdef int watch(self, uintptr_t address, int note) except -1:
        if self.watched is None:
            self.watched = {}
            AUDITOR.enrol(self)
        self.watched[address] = note
        self.loans += 1
        return 0

    cdef list entries(self):
        """The key, value and size of each entry that is watched or to be corrected. The list is
        flat, because making a tuple could start the collector, which may change the table."""
        cdef Core cache = self.cache()
        if cache is None or cache.operations is None:
            return []
        cdef Table table = cache.operations.contents.table
        cdef list found = []
        cdef Id id = table.order[0].later
        while id:
            if self.is_wanted(table.entries[id].key, table.entries[id].value):
                found.append(<object>table.entries[id].key)
                found.append(<object>table.entries[id].value)
                found.append(table.size_of(id))
            id = table.order[id].later
        return found

    cdef inline bint is_wanted(self, PyObject* key, PyObject* value) except -1:
        if self.corrections and <uintptr_t>key in self.corrections:
            return True
        return self.watched and watched_address(key, value) in self.watched

    cdef list watched_entries(self):
        cdef list found = self.entries(), entries = []
        cdef dict watched = self.watched
        cdef set present = set()
        cdef Watched entry
        cdef Py_ssize_t at
        self.borrowed = self.stored = self.loans = 0
        for at in range(0, len(found), 3):
            entry = Watched()
            entry.key, entry.value, entry.size = found[at], found[at + 1], found[at + 2]
            entry.address = watched_address(<PyObject*>entry.key, <PyObject*>entry.value)
            entry.note = watched.get(entry.address, CHARGES_TOP) & CHARGES_TOP
            present.add(entry.address)
            entries.append(entry)
        for address, note in watched.copy().items():
            if address in present:
                watched[address] = note & CHARGES_TOP
            elif note & NOT_FOUND:
                watched.pop(address, None)
            else:
                watched[address] = note | NOT_FOUND
        return entries

    cdef int submit(self, Audit audit, list entries) except -1:
        cdef Watched entry
        for entry in entries:
            entry.number = audit.add(<PyObject*>entry.key, <PyObject*>entry.value, entry.note)
        return 0

    cdef int take_findings(self, Audit audit, list entries, double rise) except -1:
        """They are applied at this cache's next store, on the terms on which its caller stores."""
        cdef Core cache = self.cache()
        if cache is None or not entries:
            return 0
        cdef double size, settled = 0, grown = 0
        cdef double capacity = cache.operations.contents.capacity
        cdef bint has_cycles = audit.walk.graph.owns_a_cycle()
        cdef dict corrections = {}
        cdef Watched entry
        for entry in entries:
            self.watched.pop(entry.address, None)
        for entry in entries:
            size = audit.size_of(entry.number, capacity) + self.overhead
            if entry.number in audit.borrowers:
                self.watched[entry.address] = entry.note
                size += WATCH_BYTES
            elif audit.walk.has_unseen:  # the allocator may have told more than a walk can
                size = max(size, entry.size)
            if entry.number not in audit.borrowers:
                settled += 1
                self.leavings.until_collection -= size * has_cycles
            if abs(size - entry.size) > entry.size / 8:
                corrections[<uintptr_t><PyObject*>entry.key] = id(entry.value), int(size)
                grown += max(size - entry.size, 0)
        self.corrections = corrections
        if settled:
            self.usual_loan = max(grown / settled, rise / len(entries), 0.9 * self.usual_loan)
        else:
            self.usual_loan = max(grown / len(entries), self.usual_loan / 4)
        self.patience = 1 if grown > capacity / 32 else min(2 * self.patience, MOST_PATIENCE)
        return 0

    cdef int correct(self, Core cache) except -1:
        cdef list found = self.entries()
        cdef dict corrections = self.corrections or {}
        self.corrections = None
        while found:
            _, value, key = found.pop(), found.pop(), found.pop()
            address, size = corrections.get(id(key), (0, 0))
            if address == id(value):
                reweigh(cache.operations, key, value, size)
        return 0


cdef int reweigh(Operations operations, key, value, double size) except -1:
    """Give an entry another size, if it still has this value, by storing it again."""
    cdef Contents contents = operations.contents
    cdef Id id = contents.table.find(key, hash(key))
    if not id or contents.table.entries[id].value != <PyObject*>value:
        return 0
    if size > contents.capacity:
        contents.engine.wake()
        operations.evict(id)
        return 0
    return contents.store_again(id, size, -INFINITY, contents.table.deadline_of(id))


cdef inline bint is_quick(value) noexcept:
    return is_leaf(value) or value is None or type(value) is bool


cdef inline bint is_worth_a_hint(Part* part) noexcept:
    return part.size > SMALL_BYTES or not is_leaf(<object>part.value)


cdef inline bint is_trivial(Walk walk, double borrowed) noexcept:
    """Whether all that an entry borrows is known, and is too little to be worth watching."""
    if borrowed > SMALL_BYTES or walk.cut_short or walk.hints_met or walk.shares_foreign:
        return False
    cdef uint32_t number
    cdef Part* part
    for number in range(2, walk.graph.count + 1):
        part = &walk.graph.parts[number]
        if part.references - part.found > WIDELY_SHARED and part.size:
            if not is_plain_datum(part.value):
                return False
    return True


def size_of(value):
    """About how many bytes of memory the value keeps in use.

    Nothing is measured again here, so what the caller holds too is counted, unless it is widely
    shared. Of an array that the program holds, the part that the value shows is counted.
    """
    cdef Desk desk = this_desk()
    cdef Walk walk = desk.take_walk()
    cdef Graph graph = walk.graph
    cdef uint32_t number
    cdef Part* part
    cdef double size = 0
    walk.add_entry()
    walk.add_value(value, 0)
    walk.end_entry()
    walk.explore()
    for number in range(2, graph.count + 1):
        part = &graph.parts[number]
        if part.viewed and is_anchor(part):
            size += part.viewed
        elif part.references - part.found <= WIDELY_SHARED:
            part.references = 0
    graph.mark_live()
    if walk.foreign:
        walk.read_foreign(False)
    size += graph.total(False)
    desk.put_back(walk)
    return int(size)
