# Threads on free-threaded Python. On other builds, all of this compiles to nothing.
#
# Each cache, table of flights, flight and account is guarded by its own object's lock, which is
# taken as a critical section. That behaves like an interpreter lock for one object: a thread gives
# it up whenever it blocks, and has it back before it goes on. So these locks cannot deadlock, the
# user's code may use the cache again, and other threads may get in wherever the user's code runs.
# Of nested sections, only the innermost is sure to be held. To hold two locks, name both in one.
#
# A thread can also block where no Python code runs, as on a dict's own lock. A change that must
# not be seen half done therefore goes between `pin_locks` and `unpin_locks`, which keep the locks
# held. Nothing between them may run the user's code, or take one of those locks again.

from _weakref import ref as weak_reference

cimport cython
from libc.stdint cimport int64_t, uint64_t, uintptr_t

cdef extern from "engine/structures/threads.h":
    const bint FREE_THREADED "WC_FREE_THREADED"
    # Given an object itself, a critical section would count a reference on every build.
    cython.pymutex* lock_of "wc_lock_of"(owner) noexcept
    uintptr_t pin_locks "wc_pin_locks"() noexcept
    void unpin_locks "wc_unpin_locks"(uintptr_t pinned) noexcept
    # Nothing between these two may run Python code or take a lock, not even a dict's.
    void stop_other_threads "wc_stop_other_threads"() noexcept
    void start_other_threads "wc_start_other_threads"() noexcept
    void free_lock "wc_free_lock"(owner) noexcept  # in a forked child
    # For a count that is read without a lock.
    uint64_t read_count "wc_read_count"(uint64_t* count) noexcept
    void add_to_count "wc_add_to_count"(uint64_t* count, int64_t change) noexcept
    # For a constant that every thread uses, whose reference count they would fight over.
    void share_freely "wc_share_freely"(constant) noexcept

cdef dict LOCK_OWNERS = {}  # weak references by address, for call/forks.pxi


cdef int remember_for_forks(owner) except -1:
    if FREE_THREADED:
        owners, address = LOCK_OWNERS, id(owner)
        owners[address] = weak_reference(owner, lambda _: owners.pop(address, None))
    return 0


cdef inline object new_marker():
    marker = object()
    share_freely(marker)
    return marker
