# A call of a decorated function: make the key, and look it up.
#
# What follows a miss is written in wcache/_decorator/load.py. This file has a shortcut for the
# commonest one, so that it runs no Python code of ours: the cache is a WeightedPredictiveCache,
# nobody else is loading the key, and there is nothing to do but run the function and store.

from functools import partial

from wcache._forks import notice_fork

cimport cython
from cpython.object cimport PyObject
from cpython.time cimport perf_counter_ns
from libc.stdint cimport uint64_t

cdef extern from "Python.h":
    # The first leaves its error set, and the second then raises it.
    PyObject* call_unchecked "PyObject_Call"(function, args, PyObject* kwargs) noexcept
    object result_or_error "(PyObject*)"(PyObject* outcome)

cdef extern from "call/process.h":
    bint has_forked "wc_has_forked"
    void watch_forks "wc_watch_forks"() noexcept

cdef uint64_t times_disabled = 0
cdef object PARTIAL = partial
watch_forks()


def count_disabling(Py_ssize_t change):
    add_to_count(&times_disabled, change)


cdef inline object request_for(Account account, Core cache, key, Py_hash_t hashed):
    cdef double saved
    value = cache.request(key, hashed, &saved)
    if value is ABSENT:
        return NO_VALUE
    with cython.critical_section(lock_of(account)):
        account.saved_cost += saved
    return value


def cost_from(given):
    """A cost that the user's code gave, as a float."""
    return checked_cost(given)


cpdef object run_steps(steps):
    """Take a load's steps in this thread, and return their result or raise their error.

    Here only the function's own run is left to do, and it is yielded as a partial. It runs from
    here so that a recursion uses none of the load's frames. Its result is sent in a list.
    """
    reply = failure = None
    try:
        while True:
            try:
                reply = steps.send(reply) if failure is None else steps.throw(failure)
            except StopIteration as stop:
                reply, failure = stop.value
                break
            failure = None
            if type(reply) is PARTIAL:
                try:
                    reply = [reply()]
                except BaseException as error:
                    failure = error
        if failure is not None:
            raise failure
        return reply
    finally:
        failure = None


@cython.final
cdef class Caller:
    """`keys` is None if nothing is cached, and `cache` is given if it is one of our local ones.

    Without `get`, a look-up goes straight to that cache. With `is_plain`, so does a store.
    """

    cdef readonly object loader
    cdef readonly Keys keys
    cdef public object delegate  # makes the call, for an async function or a batch
    cdef public object after_hit  # is told the key and the arguments
    cdef public bint inspects_hits  # some results must be copied for each caller
    cdef object function, get, getcost, cost_of, ttl, ttl_of, tags_of
    cdef double stale_for
    cdef Account account
    cdef Flights flights
    cdef Core cache
    cdef bint is_plain, is_async, copies

    def __init__(self, loader, Keys keys, Core cache, get, bint is_plain):
        self.loader, self.keys, self.cache, self.get = loader, keys, cache, get
        self.is_plain = is_plain and get is None
        self.function, self.account = loader.function, loader.account
        self.flights = loader.shared.flights
        self.getcost, lifetime = loader.tier.getcost, loader.options.lifetime
        self.cost_of, self.is_async = loader.own_cost, loader.tasks is not None
        self.copies = loader.options.copy and not loader.tier.gives_copies
        self.inspects_hits = self.copies or get is not None and not loader.tier.gives_copies
        self.ttl, self.stale_for = lifetime.ttl, lifetime.stale_for
        self.ttl_of = None if lifetime.is_fixed else lifetime.of
        self.tags_of = loader.arguments.tags if loader.options.tags else None

    cpdef inline object look_up(self, tuple args, dict kwargs):
        """One request: the value, or a flight that has not boarded."""
        cdef Py_hash_t hashed = 0
        key = None if self.keys is None else self.keys.hashed_key(args, kwargs, &hashed)
        return self.request(key, hashed, args, kwargs)

    cdef inline object plain_hit(self, Parts* parts, Py_hash_t hashed):
        """The value, if there is nothing to do but count it. NO_VALUE makes no request."""
        cdef double saved
        if not self.is_plain or self.inspects_hits or self.after_hit is not None:
            return NO_VALUE
        if read_count(&times_disabled):
            return NO_VALUE
        value = self.cache.hit_by_parts(parts, hashed, &saved)
        if value is ABSENT:
            return NO_VALUE
        with cython.critical_section(lock_of(self.account)):
            self.account.hits += 1
            self.account.saved_cost += saved
        return value

    def look_up_each(self, list keys not None, list items not None):
        """For a batch: a value or a flight for each key, and the flights alone."""
        cdef list found = [], missed = [], held = None
        cdef uint64_t ended = read_count(&self.flights.ended)
        get_each = getattr(self.loader.tier, "look_up_each", None)
        if get_each is not None and not self.stale_for:
            notice_fork_cheaply()
            held = get_each(keys, NO_VALUE)
        for key in keys:
            if held is None:
                value = self.request(key, hash(key), (), None)
            else:
                value = self.reply(held[len(found)], key, 0, ended, (), None)
            if type(value) is Flight:
                (<Flight>value).hashed = hash(key)
                (<Flight>value).item = items[len(found)]
                missed.append(value)
            found.append(value)
        return found, missed

    @property
    def is_disabled(self):
        return self.keys is None or read_count(&times_disabled)

    def new_flight(self, key, int purpose, item=None):
        """One that follows no look-up."""
        cdef Flight flight = new_flight(key, hash(key), 0)
        flight.item, flight.purpose = item, WITHOUT_THE_CACHE if self.is_disabled else purpose
        return flight

    cdef inline object request(self, key, Py_hash_t hashed, tuple args, dict kwargs):
        """`args` is None if the key is a flat tuple of them."""
        cdef uint64_t ended = read_count(&self.flights.ended)
        if key is NO_VALUE or self.keys is None or read_count(&times_disabled):
            return self.new_flight(None, WITHOUT_THE_CACHE)
        if self.stale_for and self.misses_as_stale(key):
            value = NO_VALUE
        elif self.get is None:
            value = request_for(self.account, self.cache, key, hashed)
        else:
            notice_fork_cheaply()
            value = self.get(key, NO_VALUE)
        return self.reply(value, key, hashed, ended, args, kwargs)

    cdef inline object reply(
        self, value, key, Py_hash_t hashed, uint64_t ended, tuple args, dict kwargs
    ):
        if self.inspects_hits and value is not NO_VALUE and (self.copies or may_need_copy(value)):
            value = self.loader.results.to_hand_out(value)
        if value is NO_VALUE:
            return self.missed(key, hashed, ended)
        with cython.critical_section(lock_of(self.account)):
            self.account.hits += 1
        if self.is_async and self.cache is not None:
            flight_rest_on(running_flight(), self.flights, self.cache.latest_height())
        if self.after_hit is not None:
            self.after_hit(key, self.keys.arguments_in(key) if args is None else args, kwargs)
        return value

    cdef bint misses_as_stale(self, key) except -1:
        """An entry outlives its ttl by `stale_for`, and answers only errors in that time."""
        left = self.loader.tier.time_left(key)
        if left is None or left > self.stale_for:
            return False
        if self.cache is not None:
            self.cache._miss(key)
        return True

    cdef Flight missed(self, key, Py_hash_t hashed, uint64_t ended):
        cdef Flight flight = new_flight(key, hashed, ended)
        flight.awaited_by = self.cache
        notice_fork_cheaply()
        return flight

    cdef inline object load(self, Flight flight, tuple args, dict kwargs):
        """The C stack holds this while the function runs, so its parts have frames of their own."""
        if not self.begin_shortcut(flight, args, kwargs):
            return self.load_in_steps(flight, args, kwargs)
        return self.end_shortcut(flight, call_unchecked(self.function, args, keywords(kwargs)))

    cdef bint begin_shortcut(self, Flight flight, tuple args, dict kwargs) except -1:
        cdef bint failed = True, is_taken
        try:
            is_taken = self.takes_shortcut(flight, args, kwargs)
            if is_taken:
                self.begin(flight)
            failed = False
        finally:
            if failed:
                flight.discard()
        return is_taken

    cdef object end_shortcut(self, Flight flight, PyObject* outcome):
        try:
            value = result_or_error(outcome)
            return self.keep(flight, value)
        except Exception as error:
            flight.end(None, error)
            raise
        finally:
            flight.discard()

    cdef object load_in_steps(self, Flight flight, tuple args, dict kwargs):
        try:
            return run_steps(self.loader.answer([flight], args, kwargs))[0]
        finally:
            flight.discard()

    async def load_async(self, Flight flight, tuple args, dict kwargs):
        """The shortcut in a task, which must not raise. Returns the value and the error."""
        try:
            self.begin(flight)
            value = await call_function(self.function, args, keywords(kwargs))
            return self.keep(flight, value), None
        except Exception as error:
            flight.end(None, error)
            return None, error
        finally:
            flight.end()

    cpdef bint takes_shortcut(self, Flight flight, tuple args, dict kwargs) except -1:
        if not self.is_plain or flight.purpose != FOR_A_MISS:
            return False
        if self.tags_of is not None:
            flight.tags = self.tags_of(args, kwargs)
        return self.flights.board(flight) is flight and not flight.came_late()

    cdef inline int begin(self, Flight flight) except -1:
        flight.enter()
        with cython.critical_section(lock_of(self.account)):
            self.account.misses += 1
        if self.cache.measures_values():
            flight.mark = self.account.gauge.start()
        flight.started = perf_counter_ns()
        return 0

    cdef object keep(self, Flight flight, value):
        cdef double seconds = (perf_counter_ns() - flight.started) * 1e-9, cost = seconds
        if self.cache.measures_values():
            # A future that a coroutine awaited may hold its result a moment longer.
            self.account.gauge.finish(value, flight.mark, seconds, 0 if self.is_async else 1)
        if not is_ordinary(value):
            return run_steps(self.loader.finish(flight, value, seconds))
        if self.cost_of is not None:
            cost = self.cost_of(value, seconds)
        elif self.getcost is not None:
            try:
                cost = checked_cost(self.getcost(flight.key, value))
            except ValueError:
                return run_steps(self.loader.finish(flight, value, seconds))
        with cython.critical_section(lock_of(self.account)):
            self.account.miss_cost += cost
        if self.is_async or flight.is_within_task:
            flight.note_nesting()
        ttl = self.ttl if self.ttl_of is None else self.ttl_of(value, self.cache)
        if (ttl is None or ttl) and flight.begin_store():
            try:
                key = key_to_store(self.cache, flight)
                is_measured = self.cost_of is None and self.getcost is None
                if not self.cache.store_loaded(key, flight.hashed, value, cost, ttl, is_measured):
                    raise ValueError("value too large")
            except ValueError as error:
                self.loader.tier.refuse(error)
            finally:
                if not flight.end_store():
                    self.cache.pop(flight.key, None)
            if self.cache.measures_values():
                self.account.audit_if_due()
        flight.leave_table()
        if flight.has_waiters():
            flight.end({flight: value})
        return value


cpdef inline object key_to_store(Core cache, Flight flight):
    if not flight.tags:
        return flight.key
    key = TAGGED_KEY(flight.key)
    key.tags = flight.tags
    if key in cache:  # or the old key object would stay, with the old tags
        cache.pop(key, None)
    return key


cdef inline int notice_fork_cheaply() except -1:
    global has_forked
    if has_forked:
        notice_fork()
        has_forked = False
    return 0


def request_with_account(Account account not None, Core cache not None, key):
    """`cache.get(key, MISSING)`, which credits a hit's cost to the account."""
    return request_for(account, cache, key, hash(key))


def is_plain(Core cache not None):
    """Whether the cache's class leaves the mapping's operations as they are."""
    return cache.plain()
