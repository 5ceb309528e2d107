# The mapping's methods. Each goes straight to `Operations`, or by way of a subclass's `Overrides`.
# Whatever reaches into either must hold the cache's lock: see engine/structures/threads.pxi.

from types import GenericAlias

cimport cython


cdef inline object value_or_error(value, key):
    if value is ABSENT:
        raise KeyError(key)
    return value


cdef int refuse_unstarted(cache) except -1:
    raise RuntimeError(
        f"{type(cache).__name__} has not called its base class's __init__ or __setstate__"
    )


cdef class Core:
    cdef Operations operations
    cdef Overrides overrides  # None if there are none

    @classmethod
    def __class_getitem__(cls, parameters):
        return GenericAlias(cls, parameters)

    @cython.critical_section
    def _start(
        self, Engine engine not None, *, getsizeof, getcost, ttl, timer, predictor, on_removal,
        recorder, int overrides, bint sizes_keys=False, bint in_bytes=False,
    ):
        cdef Operations operations = Operations()
        if ttl is not None:
            check_ttl(ttl)
        operations.timer = timer if type(timer) is Timer else Timer(timer)
        operations.default_ttl, operations.getcost = ttl, getcost
        operations.getsizeof, operations.sizes_keys = getsizeof, sizes_keys
        operations.predictor, operations.recorder = predictor, recorder
        operations.expires_on_reads = not overrides & OWN_EXPIRE
        if sizes_keys:
            engine.be_frugal()
        if in_bytes:
            engine.compare_sizes()
        operations.contents = Contents(engine, on_removal)
        self.overrides = Overrides(operations, overrides) if overrides else None
        self.operations = operations
        remember_for_forks(self)

    @property
    def timer(self):
        """The cache's clock. Inside `with`, it stands still for this thread."""
        return self.started().timer

    @property
    def ttl(self):
        """The time to live of entries that are stored without their own, or None."""
        return self.started().default_ttl

    @property
    @cython.critical_section
    def currsize(self):
        """The total size of the values."""
        cdef double size = drop_expired(self, self.started()).size
        return size if self.operations.fractional_sizes else int(size)

    @cython.critical_section
    def __len__(self):
        return drop_expired(self, self.started()).index.count

    def __iter__(self):
        self.started()
        return keys_of(self)

    @cython.critical_section
    def __contains__(self, key):
        return self.started().peek(key, False) is not ABSENT

    def __getitem__(self, key):
        cdef Operations operations = self.started()
        cdef double saved
        with cython.critical_section(lock_of(self)):
            if self.owns(OWN_READING) and self.overrides.quiet_reads:
                # It is another key if the subclass translates.
                noted = take_note(self.overrides.quiet_reads)
                if noted is not ABSENT:
                    return value_or_error(operations.peek(key, noted is key), key)
            if operations.was_just_listed(key) and operations.peek(key, False) is ABSENT:
                value = operations.peek(key, True)
            else:
                value = operations.look_up(key, quick_hash(key), ORDINARY, &saved)
        return self.__missing__(key) if value is ABSENT else value

    def get(self, key, default=None):
        value = self.fetch(key)
        return default if value is ABSENT else value

    def __setitem__(self, key, value):
        self.put(key, value, -1, GIVEN, None, False)

    def set(self, key, value, *, cost=None, ttl=None):
        """Store a value whose miss costs `cost`, for `ttl` instead of the cache's own."""
        if ttl is not None:
            check_ttl(ttl)
        self.put(key, value, -1 if cost is None else checked_cost(cost), GIVEN, ttl, False)

    @cython.critical_section
    def setdefault(self, key, default=None):
        # cachetools' decorators store with this method. After a miss it is no second request.
        cdef Operations operations = self.started()
        cdef uint64_t printed = fingerprint(key, 0)
        cdef Item item
        if operations.contents.waiting.awaited_here(printed):
            value = self.read_quietly(key)
            if value is not ABSENT:  # another thread was first, but this one has paid too
                operations.describe(key, hash(key), default, -1, GIVEN, None, &item)
        else:
            value = self.fetch(key)
            if value is ABSENT:  # the value was made before the miss, at a cost that nobody saw
                operations.contents.waiting.stop_timing(printed)
        if value is not ABSENT:
            return value
        if not self.owns(OWN_SETITEM | OWN_CONTAINS):
            return self.put(key, default, -1, GIVEN, None, True)
        self[key] = default
        return default

    def __delitem__(self, key):
        value_or_error(self.take(key), key)

    @cython.critical_section
    def pop(self, key, default=ABSENT):
        if not self.owns(OWN_READING | OWN_DELITEM):
            value = self.take(key)
        else:
            value = self.read_quietly(key)
            try:
                if value is not ABSENT:
                    del self[key]
            except KeyError:  # another thread was first
                value = ABSENT
        return value_or_error(default if value is ABSENT else value, key)

    @cython.critical_section
    def popitem(self):
        """Evict the entry that the policy values least, and return its key and value."""
        cdef Operations operations = self.started()
        pair = self.overrides.popitem(self) if self.owns(OWN_READING | OWN_REMOVAL) else None
        return pair or operations.evict(choose_victim(self, operations))

    @cython.critical_section
    def clear(self):
        self.started().clear()

    @cython.critical_section
    def expire(self, time=None):
        """Remove the entries that have expired by `time`, and return their (key, value) pairs."""
        cdef Operations operations = self.started()
        cdef list pairs = []
        operations.expire(operations.now_if_needed() if time is None else to_seconds(time), pairs)
        return pairs

    # For the rest of this package.

    @property
    def _getcost(self):
        return self.started().getcost

    def _pairs(self):
        for key in self:
            value = self.read_quietly(key)
            if value is not ABSENT:
                yield key, value

    def _peek(self, key, default=None):
        value = self.read_quietly(key)
        return default if value is ABSENT else value

    @cython.critical_section
    def _miss(self, key):
        """A look-up that misses even if the key is held."""
        cdef double saved
        self.started().look_up(key, hash(key), FORCED_MISS, &saved)

    def _set_measured(self, key, value, cost, ttl):
        """Like `set`, where the cost is the seconds that the load took."""
        if ttl is not None:
            check_ttl(ttl)
        self.put(key, value, checked_cost(cost), MEASURED, ttl, False)

    @cython.critical_section
    def _offer(self, key, value, *, cost=None, ttl=None, bint is_state=False):
        """Like `set`, but decline a new key that is too large, or worth less than its victims.

        Return whether it was stored. State stays as long as under LRU, whatever its cost.
        """
        cdef Operations operations = self.started()
        cdef Item item
        if ttl is not None:
            check_ttl(ttl)
        cdef double seconds = -1 if cost is None else checked_cost(cost)
        if not operations.prepare(key, hash(key), value, seconds, GIVEN, ttl, &item):
            return False
        item.optional, item.offer.is_state = True, is_state
        if self.overrides is not None:
            self.overrides.make_room(self, key, &item)
        return operations.commit(key, value, &item, False) is not ABSENT

    @cython.critical_section
    def _touch(self, key, ttl):
        """Start an entry's time to live again, and keep all else. Return whether it is held."""
        cdef Operations operations = self.started()
        cdef double now = operations.timer.seconds(), deadline = INFINITY
        if ttl is not None:
            check_ttl(ttl)
            operations.timer.deadline(ttl, &now, &deadline)
        cdef Table table = operations.contents.table
        cdef Id id = table.find(key, hash(key))
        if id == NONE or table.deadline_of(id) <= now:
            return False
        operations.contents.store_again(id, table.size_of(id), now, deadline)
        return True

    @cython.critical_section
    def _time_left(self, key):
        cdef Operations operations = self.started()
        cdef double now
        cdef Id id = operations.find(key, hash(key), &now)
        if id and operations.contents.table.deadline_of(id) > now:
            return operations.contents.table.deadline_of(id) - now
        return None

    @cython.critical_section
    def _use_model(self, Forest forest not None):
        cdef Contents contents = self.started().contents
        cdef bint had_shapes = contents.engine.uses_shape()
        contents.engine.use_model(forest)
        if forest.uses_shape and not had_shapes:
            contents.find_shapes()

    def _set_capacity(self, double capacity, bint in_bytes):
        """The caller must then evict whatever no longer fits."""
        cdef Contents contents = self.started().contents
        with cython.critical_section(lock_of(self)):
            if capacity != contents.capacity:
                contents.replace_engine(capacity, contents.engine.is_resting())
            if in_bytes:
                contents.engine.compare_sizes()
        if self.operations.recorder is not None:
            self.operations.recorder.resize(capacity if capacity < 1e300 else INFINITY)

    @cython.critical_section
    def _compact(self):
        self.started().contents.compact()

    @cython.critical_section
    def _last_prediction(self):
        return self.started().contents.engine.latest_wait()

    # For the compiled call, which has hashed the key, and knows that the cache is `plain`.

    cdef inline bint plain(self) noexcept:
        return self.overrides is None and self.operations is not None

    cdef inline bint measures_values(self) noexcept:
        return self.operations.getsizeof is not None

    cdef inline object request(self, key, Py_hash_t hashed, double* saved):
        """One look-up: the value, with its cost in `saved`; or ABSENT, which opens a load."""
        with cython.critical_section(lock_of(self)):
            return self.started().look_up(key, hashed, SELF_TIMED, saved)

    cdef inline object hit_by_parts(self, Parts* parts, Py_hash_t hashed, double* saved):
        with cython.critical_section(lock_of(self)):
            return self.started().hit_by_parts(parts, hashed, saved)

    cdef inline int store_loaded(
        self, key, Py_hash_t hashed, value, double cost, ttl, bint is_measured
    ) except -1:
        """End the load, and return whether the value could fit. A negative `cost` is unknown."""
        cdef Operations operations = self.started()
        cdef Item item
        with cython.critical_section(lock_of(self)):
            if not operations.prepare(key, hashed, value, cost, <Origin>is_measured, ttl, &item):
                return 0
            operations.commit(key, value, &item, False)
        return 1

    cdef inline int abandon_load(self, key, Py_hash_t hashed) except -1:
        cdef Miss miss
        cdef Misses waiting = self.started().contents.waiting
        with cython.critical_section(lock_of(self)):
            if waiting.take(fingerprint(key, 0), &miss):
                waiting.charge(&miss, 0, False)
        return 0

    cdef inline int latest_height(self) except -1:
        with cython.critical_section(lock_of(self)):
            return self.started().contents.engine.latest_height()

    cdef inline int note_nesting(self, key, int loads_around, int height) except -1:
        """For a load that runs in a task of its own, where no stack shows these."""
        if loads_around or height:
            with cython.critical_section(lock_of(self)):
                self.started().contents.waiting.nest(fingerprint(key, 0), loads_around + 1, height)
        return 0

    @cython.critical_section
    cdef inline int watch(self, Watcher watcher) except -1:
        self.started().contents.watcher = watcher
        return 0

    # Private.

    cdef inline Operations started(self):
        if self.operations is None:
            refuse_unstarted(self)
        return self.operations

    cdef inline bint owns(self, int methods) noexcept:
        return self.overrides is not None and self.overrides.methods & methods

    cdef inline object fetch(self, key):
        cdef double saved
        with cython.critical_section(lock_of(self)):
            if self.owns(OWN_READING):
                return self.overrides.fetch(self, key)
            return self.started().look_up(key, quick_hash(key), ORDINARY, &saved)

    @cython.critical_section
    cdef inline object read_quietly(self, key):
        """The value that `self.get(key)` would give, or ABSENT, without making a request."""
        cdef Operations operations = self.started()
        if self.owns(OWN_READING):
            return self.overrides.read_quietly(self, key)
        return operations.peek(key, operations.was_just_listed(key))

    @cython.critical_section
    cdef inline object take(self, key):
        return self.started().take(key, None if self.overrides is None else self.overrides.evicting)

    cdef inline object put(self, key, value, double cost, Origin origin, ttl, bint only_if_absent):
        cdef Operations operations = self.started()
        cdef Item item
        with cython.critical_section(lock_of(self)):
            if not operations.prepare(key, quick_hash(key), value, cost, origin, ttl, &item):
                raise ValueError("value too large")
            if self.overrides is not None:
                self.overrides.make_room(self, key, &item)
            return operations.commit(key, value, &item, only_if_absent)


def keys_of(Core cache):
    """The keys as of the first step, less those that are gone by their turn."""
    cdef Operations operations = cache.operations
    cdef Table table = operations.contents.table
    cdef list keys = []
    cdef Id id
    cdef uint64_t version, thread = 0
    cdef bint may_expire
    with cython.critical_section(lock_of(cache)):
        id, version = table.order[0].later, table.version
        while id:
            keys.append(<object>table.entries[id].key)
            id = table.order[id].later
    for key in keys:
        with cython.critical_section(lock_of(cache)):
            may_expire = table.deadlines.count != 0
            if (may_expire or version != table.version) and operations.peek(key, False) is ABSENT:
                continue
            if may_expire:
                thread = thread_number()
                if operations.just_listed is None:
                    operations.just_listed = {}
                operations.just_listed[thread] = key
        try:
            yield key
        finally:
            if may_expire:
                with cython.critical_section(lock_of(cache)):
                    operations.just_listed.pop(thread, None)
