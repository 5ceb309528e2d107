# A flight is one load of one key, shared by every thread and task that wants the key.
#
# Changes to the table of flights run no Python code, so the interpreter lock makes them atomic,
# and a load that nobody waits for takes no lock at all.

import time

cimport cython
from cpython.object cimport Py_EQ, PyObject, PyObject_RichCompareBool
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.ref cimport Py_XDECREF
from libc.stdint cimport uint64_t

cdef extern from "Python.h":
    object PyContextVar_New(const char* name, PyObject* default)
    int PyContextVar_Get(object variable, PyObject* default, PyObject** value) except -1
    object PyContextVar_Set(object variable, object value)

cdef enum:
    FEWEST_FLIGHT_BUCKETS = 8
    MOST_STORE_CHECKS = 2000
    NEAREST_LOADS = 32  # enough to see a recursion that passes through several caches

cdef double STORE_CHECK_SECONDS = 0.0005

# The flight that last started here. Tasks and `to_thread` inherit it. It is never reset, which
# would double its cost: once that flight has ended, it stands for its parent.
cdef object LATEST_FLIGHT = PyContextVar_New("wcache_flight", NULL)


@cython.final
@cython.freelist(8)
@cython.trashcan(True)  # a recursion leaves a chain of parents as long as it was deep
cdef class Flight:
    """Made for each miss. Only while it is listed in its table may it store its value."""

    cdef readonly object key
    cdef Py_hash_t hashed
    cdef Flights table  # None unless it is listed
    cdef Flight next_listed
    cdef uint64_t ended_before  # the table's count, from before the miss
    cdef readonly Flight parent  # the load that made this call
    cdef int height  # as of a Miss; kept here only for coroutines
    cdef public unsigned long thread
    cdef double started  # when the function did
    cdef readonly bint done
    cdef readonly bint alone  # it runs the function without the cache
    cdef bint awaited  # the local cache has seen a miss, and expects its store
    cdef bint outdated  # another flight may have stored the key since the miss
    cdef readonly object claimant  # the back end that it must release, if any
    cdef bint storing
    cdef readonly bint is_refresh
    cdef readonly bint in_background  # it runs on with nobody waiting
    cdef public tuple tags
    cdef public object task
    cdef readonly list waiters  # None until there is one

    @property
    def listed(self):
        return self.table is not None

    def go_alone(self):
        self.alone, self.awaited = True, False

    def send_to_background(self):
        self.in_background, self.parent = True, None

    def add_waiter(self, waiter):
        """Have `waiter.wake(value, error)` called at the end, unless that has passed."""
        cdef list first = []
        if self.done:
            return False
        if self.waiters is None:
            self.waiters = first
        self.waiters.append(waiter)
        return True

    def unlist(self):
        """Keep it from storing. A store that has begun is waited for, to be removed next."""
        # Bounded, since that store's listener may be waiting for us. It then undoes itself.
        for _ in range(MOST_STORE_CHECKS):
            if not self.storing or self.thread == PyThread_get_thread_ident():
                break
            time.sleep(STORE_CHECK_SECONDS)
        self.leave_table()

    cpdef bint begin_store(self) noexcept:
        """Whether it may store. If so, `end_store` must follow."""
        self.storing = self.table is not None
        return self.storing

    cpdef bint end_store(self) noexcept:
        """Whether the stored value may stay."""
        self.storing = self.awaited = False
        return self.table is not None

    cpdef int end(self, value, error) except -1:
        """Answer the waiters. With neither a value nor an error, they start again."""
        self.leave_table()
        if not self.done:
            self.done = True
            if self.waiters is not None:
                for waiter in self.waiters[:]:
                    waiter.wake(value, error)
        return 0

    cdef int loads_around(self) noexcept:
        """How many of the nearest loads that led to this one are of the same cache."""
        cdef Flight flight = self.parent
        cdef int count = 0
        for _ in range(NEAREST_LOADS):
            if flight is None:
                break
            count += flight.table is self.table
            flight = flight.parent
        return count

    cdef inline void leave_table(self) noexcept:
        if self.table is not None:
            self.table.remove(self)
            self.table = None


cdef inline Flight running_flight():
    """The innermost load that the caller is part of, or None."""
    cdef PyObject* latest
    PyContextVar_Get(LATEST_FLIGHT, NULL, &latest)
    if latest == NULL:
        return None
    cdef Flight flight = <Flight>latest
    Py_XDECREF(latest)
    while flight is not None and flight.done:
        flight = flight.parent
    return flight


cdef inline void flight_rest_on(Flight flight, Flights table, int height) noexcept:
    if flight is not None and flight.table is table:
        flight.height = clamp(height + 1, flight.height, RECURSION_DEPTH)


cdef inline Flight new_flight(key, Py_hash_t hashed, uint64_t ended_before):
    cdef Flight flight = Flight.__new__(Flight)
    flight.key, flight.hashed, flight.ended_before, flight.tags = key, hashed, ended_before, ()
    flight.thread = PyThread_get_thread_ident()
    flight.parent = running_flight()
    return flight


def native_thread():
    """As `Flight.thread`, whatever gevent has patched."""
    return PyThread_get_thread_ident()


@cython.final
cdef class Flights:
    """The loads under way for one cache. Unlike a dict, it does not hash a key again."""

    cdef list buckets  # each a chain of flights
    cdef Py_ssize_t count
    cdef uint64_t changes, ended

    def __cinit__(self):
        self.buckets = [None] * FEWEST_FLIGHT_BUCKETS

    def __len__(self):
        return self.count

    def __iter__(self):
        return iter(self.listed())

    def get(self, key):
        return self.find(key, hash(key))

    cpdef Flight board(self, Flight flight):
        """The flight that is listed for this one's key, which is this one if there was none."""
        cdef Flight first
        if flight.table is not None:
            return flight
        if self.count:
            if self.count > len(self.buckets):
                self.grow()
            first = self.find(flight.key, flight.hashed)
            if first is not None:
                return first
        self.insert(flight)
        flight.table, flight.outdated = self, flight.ended_before != self.ended
        self.count += 1
        self.changes += 1
        return flight

    cdef inline size_t bucket(self, Py_hash_t hashed) noexcept:
        return (<uint64_t>hashed * 0x9E3779B97F4A7C15ULL >> 32) & (len(self.buckets) - 1)

    cdef inline void insert(self, Flight flight) noexcept:
        cdef size_t at = self.bucket(flight.hashed)
        flight.next_listed = <Flight>self.buckets[at]
        self.buckets[at] = flight

    cdef inline void remove(self, Flight flight) noexcept:
        cdef size_t at = self.bucket(flight.hashed)
        cdef Flight earlier = <Flight>self.buckets[at]
        if earlier is flight:
            self.buckets[at] = flight.next_listed
        else:
            while earlier.next_listed is not flight:
                earlier = earlier.next_listed
            earlier.next_listed = flight.next_listed
        flight.next_listed = None
        self.count -= 1
        self.changes += 1
        self.ended += 1

    cdef Flight find(self, key, Py_hash_t hashed):
        """Comparing keys may let other flights in, so the search then starts again."""
        cdef Flight flight = <Flight>self.buckets[self.bucket(hashed)]
        cdef uint64_t changes
        cdef tuple differing = ()  # compared only once, so that the search ends
        while flight is not None:
            if flight.hashed == hashed and flight not in differing:
                changes, rival = self.changes, flight.key
                if not PyObject_RichCompareBool(rival, key, Py_EQ):
                    differing += (flight,)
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
        self.buckets = larger
        self.changes += 1
        for flight in flights:
            self.insert(<Flight>flight)
        return 0

    def forget(self):
        """In a forked child, where nobody will finish the parent's loads."""
        for flight in self.listed():
            (<Flight>flight).leave_table()
