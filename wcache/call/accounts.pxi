# Each function's share of a cache: its counters, its entries, and their tags.

cimport cython
from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_Check, PyTuple_GET_ITEM, PyTuple_GET_SIZE
from libc.stdint cimport uint64_t, uintptr_t

cdef extern from "Python.h":
    int PyGC_Disable() noexcept
    int PyGC_Enable() noexcept

cdef double AUDIT_SECONDS = 0.05

MISSING = new_marker()
cdef object NO_VALUE = MISSING  # the same, without a look-up by name


@cython.final
cdef class Account(KeyHead):
    """One function's counters. It starts each key of a memoized function, and equals no other."""

    cdef readonly str name
    cdef readonly Py_ssize_t number  # among its cache's memoized functions, from 1
    cdef public uint64_t hits, misses, stale_hits, not_stored, uncached, cost_errors
    cdef public double miss_cost, saved_cost, key_time
    cdef readonly Gauge gauge
    cdef public bint has_own_cost  # its costs are not seconds
    cdef readonly Py_ssize_t entries
    cdef readonly double size
    cdef public object audit
    cdef double audited_at
    cdef object __weakref__

    def __cinit__(self, str name not None, Py_ssize_t number=0):
        self.name, self.number, self.gauge = name, number, Gauge()
        self.hashed = key_fingerprint(name) >> 34  # the same in every process, for seeded runs
        self.fingerprint = scramble(self.hashed + number)
        self.shape = 1 + (number - 1) % (BINS - 1) if number else 0
        remember_for_forks(self)

    @property
    def size_time(self):
        return self.gauge.seconds_so_far()

    cpdef inline int audit_if_due(self) except -1:
        """Now and then, have `audit` see whether keys and sizes take more time than is saved."""
        cdef double seconds = self.gauge.seconds_so_far()
        with cython.critical_section(lock_of(self)):
            seconds += self.key_time
            if seconds <= self.audited_at + AUDIT_SECONDS:
                return 0
            self.audited_at, audit = seconds, self.audit
        if audit is not None:
            audit(self)
        return 0

    def __hash__(self):
        return self.hashed

    def __repr__(self):
        return f"<{self.name}>"


def add_to(owner, str counter not None, amount):
    """`owner.counter += amount`, in one step even on free-threaded Python."""
    with cython.critical_section(lock_of(owner)):
        setattr(owner, counter, getattr(owner, counter) + amount)


def count_hit(Account totals not None, Account function, double cost):
    """For a tier outside the process. The compiled call has counted the function's hit itself."""
    with cython.critical_section(lock_of(totals)):
        totals.hits += 1
        totals.saved_cost += cost
    if function is not None:
        with cython.critical_section(lock_of(function)):
            function.saved_cost += cost


class TaggedKey(tuple):
    """A key that carries `tags`, so that they last exactly as long as its entry."""


cdef object TAGGED_KEY = TaggedKey


cpdef inline Account account_of(key):
    """The account of the memoized function whose key this is, or None."""
    if PyTuple_Check(key) and PyTuple_GET_SIZE(key):
        if type(<object>PyTuple_GET_ITEM(key, 0)) is Account:
            return <Account>PyTuple_GET_ITEM(key, 0)
    return None


@cython.final
cdef class Ledger(Watcher):
    """Books a cache's entries to their functions, and finds them by tag. It runs no user code."""

    cdef readonly dict tagged  # by tag, the keys by their addresses

    def __cinit__(self):
        self.tagged = {}

    def watch(self, Core cache not None):
        cache.watch(self)

    def keys_tagged(self, Core cache not None, tuple tags not None):
        cdef list keys = []
        with cython.critical_section(lock_of(cache)):
            for tag in tags:
                keys += (<dict>self.tagged.get(tag, {})).values()
        return keys

    cdef int added(self, key, double size) except -1:
        cdef Account account = account_of(key)
        if account is None:
            return 0
        with cython.critical_section(lock_of(account)):
            account.entries += 1
            account.size += size
        if type(key) is TAGGED_KEY:
            collects = PyGC_Disable()  # on Python 3.11, a new dict could start finalizers
            try:
                for tag in <tuple>key.tags:
                    (<dict>self.tagged.setdefault(tag, {}))[<uintptr_t><PyObject*>key] = key
            finally:
                if collects:
                    PyGC_Enable()
        return 0

    cdef int removed(self, key, double size, int cause) except -1:
        cdef Account account = account_of(key)
        cdef dict keys
        if account is None:
            return 0
        with cython.critical_section(lock_of(account)):
            account.entries -= 1
            account.size = account.size - size if account.entries else 0
        if type(key) is TAGGED_KEY:
            for tag in <tuple>key.tags:
                keys = self.tagged.get(tag)
                if keys is not None:
                    keys.pop(<uintptr_t><PyObject*>key, None)
                    if not keys:
                        del self.tagged[tag]
            if not self.tagged:
                self.tagged.clear()  # a dict keeps its table otherwise
        return 0
