# A flight is one call's load of one key. Other calls that want the key wait for it.
#
# Changes to the table of flights run no Python code, so the interpreter lock makes them atomic,
# and a load that nobody waits for takes no lock at all. On free-threaded Python, each flight's lock
# guards its fields and the table's guards its chains, so listing or unlisting takes both.

import time

cimport cython
from cpython.object cimport Py_EQ, PyObject, PyObject_RichCompareBool
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.list cimport PyList_GET_ITEM, PyList_GET_SIZE, PyList_SET_ITEM
from cpython.ref cimport Py_INCREF, Py_XDECREF
from libc.stdint cimport int64_t, uint64_t

cdef extern from "call/stack.h":
    bint stack_is_low "wc_stack_is_low"() noexcept

cdef enum:
    FEWEST_FLIGHT_BUCKETS = 8
    MOST_STORE_CHECKS = 2000
    NEAREST_LOADS = 32  # enough to see a recursion that passes through several caches

cdef enum:  # why a flight runs the function
    FOR_A_MISS
    WITHOUT_THE_CACHE
    FOR_A_REFRESH
    AHEAD_OF_EXPIRY
    FOR_AN_OVERTAKEN_REFRESH  # a later one has replaced the old value already

MISS, UNCACHED, REFRESH = FOR_A_MISS, WITHOUT_THE_CACHE, FOR_A_REFRESH
AHEAD, OVERTAKEN = AHEAD_OF_EXPIRY, FOR_AN_OVERTAKEN_REFRESH

# The tags of a load until its function's arguments have been seen. Any invalidation matches them.
UNKNOWN_TAGS = ("\0unknown",)

cdef double STORE_CHECK_SECONDS = 0.0005


@cython.final
@cython.freelist(8)
@cython.trashcan(True)  # a recursion leaves a chain of parents as long as it was deep
cdef class Flight:
    """Made for each miss. Only while it is listed in its table may it store its value."""

    cdef readonly object key
    cdef Py_hash_t hashed
    cdef public int purpose
    cdef public tuple tags
    cdef public object item  # its part of a batch
    cdef public object claim  # its reservation in a tier, which has `release()`
    cdef Flights table  # None unless it is listed
    cdef Flight next_listed
    cdef uint64_t ended_before  # the table's count, from before the miss
    cdef Core awaited_by  # the local cache that has seen the miss, and expects its store
    cdef public Py_ssize_t mark  # from the Gauge, as the function starts
    cdef int64_t started  # nanoseconds; only the compiled shortcut sets it
    cdef bint storing
    cdef readonly bint done
    cdef public Flight parent  # the load that made this call
    cdef readonly bint is_within_task  # some load around it is async
    cdef int height  # as of a Miss; kept here only for coroutines
    # A batch's flights run as one. The first has the thread, task and waiters for them all.
    cdef public Flight first
    cdef public list others  # which end when the first does
    cdef public unsigned long thread
    cdef public object task
    cdef readonly list waiters  # None until there is one

    @property
    def listed(self):
        return self.listing() is not None

    @property
    @cython.critical_section
    def is_refresh(self):
        return self.purpose >= FOR_A_REFRESH

    cpdef bint came_late(self) noexcept:
        """Whether a flight has ended since this one's miss, and so may have stored its key."""
        with cython.critical_section(lock_of(self)):
            return self.table is None or self.ended_before != read_count(&self.table.ended)

    cpdef int enter(self) except -1:
        """Make it the load that runs here."""
        if stack_is_low():
            raise RecursionError("maximum recursion depth exceeded: the C stack is nearly full")
        cdef unsigned long thread = PyThread_get_thread_ident()
        if self.thread != thread:
            with cython.critical_section(lock_of(self)):
                self.thread = thread
        keep_as_spare(<Flight>swap_latest_flight(self, thread))
        return 0

    @cython.critical_section
    def add_waiter(self, waiter):
        """Have `waiter.wake(answers, error)` called at the end, unless that has passed."""
        cdef list first = []
        if self.done:
            return False
        if self.waiters is None:
            self.waiters = first
        pinned = pin_locks()
        try:
            self.waiters.append(waiter)
        finally:
            unpin_locks(pinned)
        return True

    def unlist(self):
        """Keep it from storing. A store that has begun is waited for, to be removed next."""
        # Bounded, since that store's listener may be waiting for us. It then undoes itself.
        for _ in range(MOST_STORE_CHECKS):
            if self.leave_table(True):
                return
            time.sleep(STORE_CHECK_SECONDS)
        self.leave_table()

    cpdef bint begin_store(self) noexcept:
        """Whether it may store. If so, `end_store` must follow."""
        with cython.critical_section(lock_of(self)):
            self.storing = self.table is not None
            return self.storing

    cpdef bint end_store(self) noexcept:
        """Whether the stored value may stay."""
        with cython.critical_section(lock_of(self)):
            self.storing, self.awaited_by = False, None
            return self.table is not None

    def retag(self, tuple tags not None):
        """Replace UNKNOWN_TAGS. It is listed under both for a moment, so none is missed."""
        cdef Flights table = self.listing()
        owner = self if table is None else table
        with cython.critical_section(lock_of(self), lock_of(owner)):
            self.tags = tags
            if self.table is not None:
                table.index_tags(self)
                table.forget_tags(self, UNKNOWN_TAGS)

    @cython.critical_section
    def defer_to(self, Flight leader not None):
        """The cache knows a miss by its key and thread, so in one thread it is the leader's."""
        if self.thread == leader.thread:
            self.awaited_by = None

    cpdef int note_nesting(self) except -1:
        """Tell the cache how deep a task's load is, since no stack shows that."""
        cdef Flight flight = self.parent
        cdef Flights table
        cdef Core cache
        cdef int height, around = 0
        with cython.critical_section(lock_of(self)):
            table, cache, height = self.table, self.awaited_by, self.height
        for _ in range(NEAREST_LOADS):
            if flight is None:
                break
            around += flight.listing() is table
            flight = flight.parent
        if cache is not None:
            cache.note_nesting(self.key, around, height)
            flight_rest_on(self.parent, table, height)
        return 0

    cpdef int end(self, dict answers=None, error=None) except -1:
        """Release the key, and wake the waiters. One that gets nothing starts again.

        It is harmless to repeat: a flight on a stopped loop is ended by a waiter, and may resume.
        """
        cdef Core cache
        cdef list others, waiters = None
        self.leave_table()
        with cython.critical_section(lock_of(self)):
            cache, key, claim, others = self.awaited_by, self.key, self.claim, self.others
            self.awaited_by = None
        try:
            if others is not None:
                for other in others:
                    (<Flight>other).end()
            if cache is not None:
                cache.abandon_load(key, self.hashed)
            if claim is not None:
                claim.release()
        finally:
            with cython.critical_section(lock_of(self)):
                if not self.done:
                    self.done, waiters = True, self.waiters
            if waiters is not None:
                for waiter in waiters[:]:
                    waiter.wake(answers, error)
        return 0

    cpdef int discard(self) except -1:
        """Its caller has finished with it. Let go of the user's objects: contexts keep flights."""
        with cython.critical_section(lock_of(self)):
            if self.is_bare():
                self.done = True
                self.key = None
                return 0
        task = (self if self.first is None else self.first).own_task()
        if task is not None and not task.done():  # it goes on for other callers
            return 0
        self.end()
        with cython.critical_section(lock_of(self)):
            self.key = self.item = self.claim = self.task = self.first = self.others = None
        return 0

    def end_with_task(self, task):
        with cython.critical_section(lock_of(self)):
            self.task = None
        self.end()

    cdef inline bint is_bare(self) noexcept:
        """Whether it has nothing to release or to tell, as after most loads."""
        return (
            self.table is None and self.awaited_by is None and self.waiters is None
            and self.claim is None and self.task is None and self.item is None
            and self.first is None and self.others is None
        )

    cdef inline bint leave_table(self, bint unless_storing=False) noexcept:
        """Return whether it has left. A store in this very thread cannot be waited for."""
        cdef Flights table = self.listing()
        if table is None:
            return not (unless_storing and self.is_storing_elsewhere())
        with cython.critical_section(lock_of(self), lock_of(table)):
            if unless_storing and self.storing and self.thread != PyThread_get_thread_ident():
                return False
            if self.table is not None:
                pinned = pin_locks()
                table.remove(self)
                self.table = None
                unpin_locks(pinned)
        return True

    cdef inline bint is_storing_elsewhere(self) noexcept:
        with cython.critical_section(lock_of(self)):
            return self.storing and self.thread != PyThread_get_thread_ident()

    cdef inline Flights listing(self):
        with cython.critical_section(lock_of(self)):
            return self.table

    cdef inline object own_task(self):
        with cython.critical_section(lock_of(self)):
            return self.task

    cdef inline bint has_waiters(self) noexcept:
        with cython.critical_section(lock_of(self)):
            return self.waiters is not None

    cdef inline bint has_ended(self) noexcept:
        with cython.critical_section(lock_of(self)):
            return self.done


cdef inline Flight running_flight():
    """The innermost load that the caller is part of, or None."""
    cdef Flight flight = <Flight>latest_flight()
    while flight is not None and flight.has_ended():
        flight = flight.parent
    return flight


cdef inline void flight_rest_on(Flight flight, Flights table, int height) noexcept:
    if flight is not None:
        with cython.critical_section(lock_of(flight)):
            if flight.table is table:
                flight.height = clamp(height + 1, flight.height, RECURSION_DEPTH)


cdef Flight spare_flight = None  # using one again is quicker than freeing it and making another


cdef inline void keep_as_spare(Flight flight) noexcept:
    global spare_flight
    if not FREE_THREADED and references_to(<PyObject*>flight) == 1 and flight is not None:
        if flight.key is None and flight.is_bare() and not flight.tags:
            flight.parent = None
            spare_flight = flight


cdef inline Flight new_flight(key, Py_hash_t hashed, uint64_t ended_before):
    global spare_flight
    cdef Flight flight = spare_flight
    if flight is None:
        flight = Flight.__new__(Flight)
    else:
        spare_flight = None
        flight.purpose, flight.mark, flight.height = FOR_A_MISS, 0, 0
        flight.storing = flight.done = flight.is_within_task = False
    flight.key, flight.hashed, flight.ended_before, flight.tags = key, hashed, ended_before, ()
    flight.thread = PyThread_get_thread_ident()
    cdef Flight parent = running_flight()
    if parent is not None:
        flight.parent = parent
        flight.is_within_task = parent.is_within_task or parent.own_task() is not None
    return flight


def native_thread():
    """As `Flight.thread`, whatever gevent has patched."""
    return PyThread_get_thread_ident()


@cython.final
cdef class Flights:
    """The loads under way for one cache. Unlike a dict, it does not hash a key again."""

    cdef list buckets  # each a chain of flights, the latest first
    cdef dict tagged  # sets of flights
    cdef Py_ssize_t count
    cdef uint64_t changes, ended
    cdef object __weakref__

    def __cinit__(self):
        self.buckets = [None] * FEWEST_FLIGHT_BUCKETS
        remember_for_forks(self)
        watch_collections()

    @cython.critical_section
    def __len__(self):
        return self.count

    def __iter__(self):
        with cython.critical_section(lock_of(self)):
            return iter(self.listed())

    @cython.critical_section
    def of_key(self, key):
        """The key's flights, the latest first. Only a refresh makes more than one."""
        cdef tuple found = ()
        cdef Py_hash_t hashed = hash(key)
        while (flight := self.find(key, hashed, found)) is not None:
            found += (flight,)
        return found

    @cython.critical_section
    def with_tags(self, tags):
        if self.tagged is None:
            return []
        tags = (*tags, *UNKNOWN_TAGS)
        return [flight for tag in tags for flight in set(self.tagged.get(tag, ()))]

    cpdef Flight board(self, Flight flight):
        """The flight to wait for; or this one, which is then listed.

        A refresh waits for none, since an earlier flight may have read older data.
        """
        cdef Flight earlier
        with cython.critical_section(lock_of(flight), lock_of(self)):
            if flight.table is not None:
                return flight
            if self.count:
                if self.count > len(self.buckets):
                    self.grow()
                if flight.purpose != FOR_A_REFRESH:
                    earlier = self.find(flight.key, flight.hashed, ())
                    if earlier is not None:
                        return earlier
            pinned = pin_locks()
            try:
                self.insert(flight)
                flight.table = self
                self.count += 1
                self.changes += 1
                if flight.tags:
                    self.index_tags(flight)
            finally:
                unpin_locks(pinned)
        return flight

    cdef int index_tags(self, Flight flight) except -1:
        cdef dict first = {}
        if self.tagged is None:
            self.tagged = first
        for tag in flight.tags:
            (<set>self.tagged.setdefault(tag, set())).add(flight)
        return 0

    cdef void forget_tags(self, Flight flight, tuple tags) noexcept:
        for tag in tags:
            flights = self.tagged.get(tag)
            if flights is not None:
                (<set>flights).discard(flight)
                if not flights:
                    del self.tagged[tag]

    cdef inline size_t bucket(self, Py_hash_t hashed) noexcept:
        cdef size_t mask = PyList_GET_SIZE(self.buckets) - 1
        return (<uint64_t>hashed * 0x9E3779B97F4A7C15ULL >> 32) & mask

    cdef inline void start_chain(self, size_t at, Flight first) noexcept:
        cdef PyObject* former = PyList_GET_ITEM(self.buckets, at)
        Py_INCREF(first)
        PyList_SET_ITEM(self.buckets, at, first)
        Py_XDECREF(former)

    cdef inline void insert(self, Flight flight) noexcept:
        cdef size_t at = self.bucket(flight.hashed)
        flight.next_listed = <Flight>PyList_GET_ITEM(self.buckets, at)
        self.start_chain(at, flight)

    cdef inline void remove(self, Flight flight) noexcept:
        cdef size_t at = self.bucket(flight.hashed)
        cdef Flight earlier = <Flight>PyList_GET_ITEM(self.buckets, at)
        if earlier is flight:
            self.start_chain(at, flight.next_listed)
        else:
            while earlier.next_listed is not flight:
                earlier = earlier.next_listed
            earlier.next_listed = flight.next_listed
        flight.next_listed = None
        self.count -= 1
        self.changes += 1
        add_to_count(&self.ended, 1)
        if flight.tags and self.tagged is not None:
            self.forget_tags(flight, flight.tags)

    cdef Flight find(self, key, Py_hash_t hashed, tuple passed):
        """Comparing keys may let other flights in, so the search then starts again."""
        cdef Flight flight = <Flight>self.buckets[self.bucket(hashed)]
        cdef uint64_t changes
        while flight is not None:
            if flight.hashed == hashed and flight not in passed:
                changes, rival = self.changes, flight.key
                if not PyObject_RichCompareBool(rival, key, Py_EQ):
                    passed += (flight,)  # compared only once, so that the search ends
                elif flight.table is not None:
                    return flight
                rival = None
                if changes != self.changes:
                    flight = <Flight>self.buckets[self.bucket(hashed)]
                    continue
            flight = flight.next_listed
        return None

    cdef list listed(self):
        cdef list flights = []
        cdef Flight flight
        for flight in self.buckets:
            while flight is not None:
                flights.append(flight)
                flight = flight.next_listed
        return flights

    cdef int grow(self) except -1:
        cdef list larger = [None] * (4 * len(self.buckets))
        cdef list flights = self.listed()
        pinned = pin_locks()
        self.buckets = larger
        self.changes += 1
        for flight in reversed(flights):
            self.insert(<Flight>flight)
        unpin_locks(pinned)
        return 0

    def forget(self):
        """In a forked child, where nobody will finish the parent's loads."""
        for flight in self:
            (<Flight>flight).leave_table()
