# A call of a decorated function: make the key, look it up, and on a miss run the function.
#
#     look_up -> a value, or a flight
#     board   -> the flight is listed, or follows the one that is
#     claim   -> a last look, which is where Redis is asked
#     the function
#     keep, and end
#
# With a WeightedPredictiveCache, no options to apply and nobody to wait for, none of it runs
# Python code. The rest is left to a `Loader`, from wcache/_decorator/loader.py.

cimport cython
from cpython.iterator cimport PyIter_Check
from cpython.object cimport PyObject
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.time cimport perf_counter
from libc.stdint cimport uint64_t

cdef extern from "call/stack.h":
    bint stack_is_low "wc_stack_is_low"() noexcept

cdef extern from "Python.h":
    object call_function "PyObject_Call"(function, args, PyObject* kwargs)
    bint PyCoro_CheckExact(value)
    bint PyAsyncGen_CheckExact(value)

cdef Py_ssize_t times_disabled = 0


def count_disabling(Py_ssize_t change):
    global times_disabled
    times_disabled += change


cdef inline PyObject* keywords(dict kwargs) noexcept:
    return NULL if kwargs is None else <PyObject*>kwargs


cdef inline object request_for(Account account, Core cache, key, Py_hash_t hashed):
    cdef double saved
    value = cache.request(key, hashed, &saved)
    if value is ABSENT:
        return NO_VALUE
    account.saved_cost += saved
    return value


@cython.final
cdef class Caller:
    """`make_key` is a Binder or a function. With `keeps_args`, a call without keywords has its
    arguments as its key, and if there is a `keyword_mark`, keywords follow that.

    `cache` is the cache if it is a local one of ours. With `reads_directly` a look-up goes straight
    to it, and with `loads_directly` so does a store, for `ttl`.
    """

    cdef readonly object loader
    cdef public object coroutine_function  # if there is one, it makes the call
    cdef object function, backend, make_key, keyword_mark, get, getcost, ttl
    cdef Binder binder  # `make_key`, if it is one
    cdef Account account
    cdef Flights flights
    cdef double stale_for
    cdef Core cache
    cdef bint keeps_args, reads_directly, loads_directly, refreshes_ahead, never_caches

    def __init__(
        self, loader, function, backend, Account account not None, Flights flights not None, *,
        make_key, bint keeps_args, keyword_mark, Core cache, bint reads_directly,
        bint loads_directly, ttl, double stale_for, bint refreshes_ahead, bint never_caches,
    ):
        self.loader, self.function, self.backend, self.get = loader, function, backend, backend.get
        self.account, self.flights, self.cache = account, flights, cache
        self.make_key, self.keeps_args, self.keyword_mark = make_key, keeps_args, keyword_mark
        self.binder = make_key if type(make_key) is Binder else None
        self.reads_directly = reads_directly and cache is not None
        self.loads_directly = loads_directly and self.reads_directly
        self.getcost = None if cache is None else cache._getcost
        self.ttl, self.stale_for = ttl, stale_for
        self.refreshes_ahead, self.never_caches = refreshes_ahead, never_caches

    def key(self, tuple args not None, dict kwargs):
        cdef Py_hash_t hashed
        return self.hashed_key(args, kwargs, &hashed)

    def new_refresh(self, tuple args not None, dict kwargs):
        """A flight that follows no look-up, and replaces what is held."""
        cdef Py_hash_t hashed = 0
        key = None if self.never_caches else self.hashed_key(args, kwargs, &hashed)
        cdef Flight flight = new_flight(key, hashed, 0)
        flight.is_refresh = True
        return self.missed(flight, not (self.never_caches or times_disabled), args, kwargs)

    def run(self, Flight flight not None, tuple args not None, dict kwargs):
        """Claim, run and end a flight that has boarded."""
        found = self.claim(flight)
        return self.load(flight, args, kwargs) if found is flight else found

    cpdef inline object look_up(self, tuple args, dict kwargs):
        """One request: the value, or a flight that has not boarded."""
        cdef Py_hash_t hashed = 0
        key = None if self.never_caches else self.hashed_key(args, kwargs, &hashed)
        return self.request(key, hashed, args, kwargs)

    cdef inline object request(self, key, Py_hash_t hashed, tuple args, dict kwargs):
        """`args` is None if they are the key, after its account."""
        cdef uint64_t ended = self.flights.ended
        cdef bint asks = not (self.never_caches or times_disabled)
        if not asks or self.stale_for and self.misses_as_stale(key):
            value = NO_VALUE
        elif self.reads_directly:
            value = request_for(self.account, self.cache, key, hashed)
        else:
            value = self.get(key, NO_VALUE)
        if value is NO_VALUE:
            return self.missed(new_flight(key, hashed, ended), asks, args, kwargs)
        self.account.hits += 1
        if self.coroutine_function is not None and self.cache is not None:
            flight_rest_on(running_flight(), self.flights, self.cache.latest_height())
        if self.refreshes_ahead:
            self.loader.refresh_if_due(key, key[1:] if args is None else args, kwargs)
        return value

    # The C stack holds this and `load` while the function runs, so they do little themselves.
    cdef inline object answer_miss(self, Flight flight, tuple args, dict kwargs):
        found = self.lead_or_follow(flight)
        return self.load(flight, args, kwargs) if found is flight else found

    cdef bint misses_as_stale(self, key) except -1:
        """An entry outlives its ttl by `stale_for`, and answers only errors in that time."""
        left = self.backend.time_left(key)
        if left is None or left > self.stale_for:
            return False
        if self.cache is not None:
            self.cache._miss(key)
        return True

    cdef inline object hashed_key(self, tuple args, dict kwargs, Py_hash_t* hashed):
        if self.keeps_args and not kwargs:
            key = args
        elif self.binder is not None:
            return self.bound_key(args, kwargs, hashed)
        elif self.keyword_mark is not None:
            key = with_keywords(args, self.keyword_mark, kwargs)
        else:
            key = call_function(self.make_key, args, keywords(kwargs))
        hashed[0] = hash(key)
        return key

    cdef object bound_key(self, tuple args, dict kwargs, Py_hash_t* hashed):
        try:
            key = self.binder.key(args, kwargs)
            hashed[0] = hash(key)
        except TypeError:
            self.loader.name_bad_argument(args, kwargs)
            raise
        return key

    cdef Flight missed(self, Flight flight, bint asked, tuple args, dict kwargs):
        flight.alone = not asked
        flight.awaited = asked and self.cache is not None and not flight.is_refresh
        try:
            if stack_is_low():
                raise RecursionError("maximum recursion depth exceeded: the C stack is nearly full")
            if not self.loads_directly and not flight.alone:
                self.loader.prepare(flight, flight.key[1:] if args is None else args, kwargs)
        except BaseException:
            self.abandon(flight)
            raise
        return flight

    cdef object lead_or_follow(self, Flight flight):
        """The value, or the flight if the function must run."""
        if not flight.alone and self.flights.board(flight) is not flight:
            try:
                value = self.loader.follow(flight)
            except BaseException:
                flight.end(NO_VALUE, None)  # in case it was interrupted just after it boarded
                raise
            if value is not NO_VALUE:
                return value
        return self.claim(flight)

    cdef object claim(self, Flight flight):
        try:
            value = NO_VALUE
            if self.enter(flight):
                value = self.backend.claim(flight, self.loader.fresh_for(flight))
        except BaseException as error:
            self.fail(flight, error)
            raise
        if self.must_run(flight, value):
            return flight
        self.finish(flight, value, None)
        return value

    cpdef bint enter(self, Flight flight) except -1:
        """Make it the load that runs here, and return whether it must claim its key."""
        PyContextVar_Set(LATEST_FLIGHT, flight)
        flight.thread = PyThread_get_thread_ident()
        if flight.alone or self.loads_directly and not (flight.outdated or flight.is_refresh):
            return False
        flight.claimant = self.backend
        return True

    cpdef bint must_run(self, Flight flight, claimed) noexcept:
        """Count the call. A miss is one that has to run the function."""
        if claimed is not NO_VALUE:
            self.account.hits += not flight.is_refresh
            return False
        self.account.misses += not flight.is_refresh
        flight.started = perf_counter()
        return True

    cdef inline object load(self, Flight flight, tuple args, dict kwargs):
        try:
            value = call_function(self.function, args, keywords(kwargs))
        except BaseException as error:
            stale = self.recover(flight, error)
            if stale is NO_VALUE:
                raise
            return stale
        self.keep_and_finish(flight, value)
        return value

    cdef object recover(self, Flight flight, error):
        key = flight.key
        self.fail(flight, error)
        if self.stale_for and isinstance(error, Exception):
            if not flight.is_refresh and not flight.alone:
                return self.loader.serve_stale(self.backend.peek(key, flight.tags), error)
        return NO_VALUE

    cdef int keep_and_finish(self, Flight flight, value) except -1:
        cdef double cost
        try:
            cost = self.charge(flight, value)
            if not self.keep_directly(flight, value, cost):
                self.loader.keep(flight, value, cost)
        except BaseException as error:
            self.fail(flight, error)
            raise
        return self.finish(flight, value, None)

    cpdef double charge(self, Flight flight, value) except -1:
        """Check the function's result, and return what it cost."""
        cdef double cost = perf_counter() - flight.started
        if flight.alone:
            return cost
        if PyIter_Check(value) or PyCoro_CheckExact(value) or PyAsyncGen_CheckExact(value):
            self.loader.refuse_single_use(value)
        if self.getcost is not None:
            try:
                cost = checked_cost(self.getcost(flight.key, value))
            except ValueError as error:  # as from getsizeof: the caller still gets the value
                self.backend.not_stored(error)
                flight.leave_table()
        self.account.miss_cost += cost
        if self.coroutine_function is not None and self.cache is not None:
            self.cache.note_nesting(flight.key, flight.loads_around(), flight.height)
            flight_rest_on(flight.parent, self.flights, flight.height)
        return cost

    cpdef bint keep_directly(self, Flight flight, value, double cost) except -1:
        """Store the function's result, or return False if that is for the back end to do."""
        if flight.alone:
            return True
        if not self.loads_directly or flight.is_refresh:
            return False
        if flight.begin_store():
            try:
                if not self.cache.store_loaded(flight.key, flight.hashed, value, cost, self.ttl):
                    raise ValueError("value too large")
            except ValueError as error:
                self.backend.not_stored(error)
            finally:
                if not flight.end_store():
                    self.backend.discard(flight.key)
        return True

    cdef int fail(self, Flight flight, error) except -1:
        try:
            if flight.claimant is not None and isinstance(error, Exception):
                self.backend.give_up(flight)
        finally:
            self.finish(flight, NO_VALUE, error)
        return 0

    cpdef int finish(self, Flight flight, value, error) except -1:
        """End a flight that has nothing left to do."""
        self.end(flight, value, error)
        flight.key = flight.task = flight.claimant = None  # its context keeps the flight
        return 0

    cpdef int end(self, Flight flight, value, error) except -1:
        """Harmless to repeat: a flight on a stopped loop is ended by a waiter, and may resume."""
        try:
            self.abandon(flight)
        finally:
            # An interruption is the leader's own affair: its waiters start again.
            flight.end(value, error if error is None or isinstance(error, Exception) else None)
            if flight.claimant is not None:
                flight.claimant.release(flight)
        return 0

    cpdef int abandon(self, Flight flight) except -1:
        """Tell the cache that no store will follow the flight's miss."""
        if flight.awaited:
            flight.awaited = False
            self.cache.abandon_load(flight.key, flight.hashed)
        return 0


def request_with_account(Account account not None, Core cache not None, key):
    """`cache.get(key, MISSING)`, which credits a hit's cost to the account."""
    return request_for(account, cache, key, hash(key))


def is_plain(Core cache not None):
    """Whether the cache's class leaves the mapping's operations as they are."""
    return cache.plain()
