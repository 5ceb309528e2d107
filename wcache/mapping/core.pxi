# The mapping's operations.
#
# Each has three parts. First it runs the user's code that it needs: hash, getsizeof, getcost, the
# timer, the predictor, and last of all the search, which may compare keys. Then it changes the
# store, running no Python code, which the interpreter lock therefore makes atomic. Last it tells
# the listener and the recorder. So there is no lock to deadlock on, or for a fork to inherit.

cdef enum:  # methods that a subclass has replaced, and that cachetools would call
    OWN_GETITEM = 1
    OWN_SETITEM = 2
    OWN_DELITEM = 4
    OWN_POPITEM = 8
    OWN_EXPIRE = 16

OVERRIDABLE = ("__getitem__", "__setitem__", "__delitem__", "popitem", "expire")

cdef object ABSENT = object()


cdef inline uint32_t hash_of(key) except? 0:
    cdef uint64_t hashed = hash(key)
    return <uint32_t>(hashed ^ (hashed >> 32) * 0x9E3779B1U)


cdef double checked_cost(cost) except -1:
    cdef double seconds
    try:
        seconds = cost
    except TypeError:
        raise TypeError(f"cost must be a number of seconds, not {type(cost).__name__}") from None
    except OverflowError:
        seconds = INFINITY
    if not 0 <= seconds < INFINITY:
        raise ValueError(f"cost must be finite and not negative, not {cost!r}")
    return seconds


cdef class Core:
    cdef Store store
    cdef readonly Timer timer
    cdef object default_ttl, sizer, coster, predictor, recorder
    cdef int overrides
    cdef bint uses_shape, fractional_sizes
    # Notes that an operation leaves for the overridden method that it calls, by thread.
    cdef dict quiet_reads  # the key whose next read is no request
    cdef dict evicting  # the key whose deletion is an eviction
    cdef dict just_listed  # the key that an iterator found alive, and that may be read once

    def __cinit__(self):
        self.quiet_reads, self.evicting, self.just_listed = {}, {}, {}

    @classmethod
    def __class_getitem__(cls, parameters):
        return GenericAlias(cls, parameters)

    def _start(
        self, Engine engine not None, *, getsizeof, getcost, ttl, timer, predictor, on_removal,
        recorder, int overrides,
    ):
        if ttl is not None:
            check_ttl(ttl)
        self.timer = timer if type(timer) is Timer else Timer(timer)
        self.default_ttl, self.sizer, self.coster = ttl, getsizeof, getcost
        self.predictor, self.recorder, self.overrides = predictor, recorder, overrides
        self.uses_shape = engine.learner is not None and engine.learner.forest.uses_shape
        self.store = Store(engine, on_removal)

    cdef inline Store started(self):
        if self.store is None:
            raise RuntimeError(f"{type(self).__name__}.__init__ has not been called")
        return self.store

    cdef inline double now_if_needed(self, Store store) except? -1:
        return self.timer.seconds() if store.table.deadlines.count else -INFINITY

    cdef inline int64_t find(self, Store store, key, uint32_t hashed, double* now) except -1:
        """The key's entry, expired or not, and the time to judge that by."""
        now[0] = self.now_if_needed(store)
        return store.table.find(key, hashed)

    cdef double predict(self, Store store, key) except? -1:
        answer = self.predictor(key, store.engine.pool.lookups)
        cdef double time
        try:
            time = INFINITY if answer is None else answer
        except TypeError:
            raise TypeError(f"the predictor must return a number, not {answer!r}") from None
        if time != time:
            raise ValueError("the predictor must not return NaN")
        return max(time, -1e308)

    cdef object look_up(self, key):
        """One request. Return the value, or ABSENT."""
        cdef Store store = self.started()
        cdef uint32_t hashed = hash_of(key)
        cdef double now, prediction = 0 if self.predictor is None else self.predict(store, key)
        cdef Id id = self.find(store, key, hashed, &now)
        cdef Removals removed = Removals(NONE, NONE)
        cdef uint64_t printed
        if id and store.table.deadline_of(id) > now:
            value = <object>store.table.entries[id].value
            store.hit(id, prediction)
            if self.recorder is not None:
                self.record_hit(store, id)
        else:
            value = ABSENT
            printed = fingerprint(key, 0)
            if self.coster is None and now == -INFINITY:
                now = self.timer.seconds()
            store.miss(printed, now, prediction)
        if store.table.deadlines.count and not self.overrides & OWN_EXPIRE:
            store.expire(now, MOST_EXPIRED, &removed)
            store.finish(&removed)
        return value

    cdef int record_hit(self, Store store, Id id) except -1:
        cdef Entry entry = store.table.entries[id]
        cdef uint64_t printed = node_fingerprint(&store.engine.pool.nodes[entry.node])
        self.recorder.request(printed, store.table.size_of(id), entry.cost)
        return 0

    cdef object peek(self, key, bint even_if_expired):
        cdef Store store = self.started()
        cdef double now
        cdef Id id = self.find(store, key, hash_of(key), &now)
        if id and (even_if_expired or store.table.deadline_of(id) > now):
            return <object>store.table.entries[id].value
        return ABSENT

    cdef object read_quietly(self, key):
        """The value that `self[key]` would give, or ABSENT, without making a request."""
        value = self.peek(key, self.just_listed and take_note(self.just_listed, key))
        if value is ABSENT or not self.overrides & OWN_GETITEM:
            return value
        self.quiet_reads[PyThread_get_thread_ident()] = key
        try:
            return self[key]
        except KeyError:  # another thread has removed it
            return ABSENT
        finally:
            self.quiet_reads.pop(PyThread_get_thread_ident(), None)

    cdef inline object fetch(self, key):
        """One request, through an overridden `__getitem__` but never `__missing__`."""
        if self.overrides & OWN_GETITEM and key in self:
            try:
                return self[key]
            except KeyError:  # another thread has removed it
                return ABSENT
        return self.look_up(key)

    def __getitem__(self, key):
        if self.quiet_reads and take_note(self.quiet_reads, key):
            value = self.peek(key, True)
        elif self.just_listed and take_note(self.just_listed, key) and key not in self:
            value = self.peek(key, True)
        else:
            value = self.look_up(key)
        return self.__missing__(key) if value is ABSENT else value

    def get(self, key, default=None):
        value = self.fetch(key)
        return default if value is ABSENT else value

    def __contains__(self, key):
        return self.peek(key, False) is not ABSENT

    def __setitem__(self, key, value):
        self.put(key, value, None, None, False)

    def set(self, key, value, *, cost=None, ttl=None):
        """Store a value whose miss costs `cost` seconds, for `ttl` instead of the cache's own."""
        if ttl is not None:
            check_ttl(ttl)
        self.put(key, value, cost, ttl, False)

    def setdefault(self, key, default=None):
        # cachetools' decorators store with this method. After a miss it is no second request.
        if self.started().waiting.awaited_here(fingerprint(key, 0)):
            value = self.read_quietly(key)
            if value is not ABSENT:
                self.settle_late_miss(key, default)
        else:
            value = self.fetch(key)
        if value is not ABSENT:
            return value
        if not self.overrides & OWN_SETITEM:
            return self.put(key, default, None, None, True)
        self[key] = default
        return default

    cdef int settle_late_miss(self, key, value) except -1:
        """Another thread has stored the key first, but this one has paid for its miss too."""
        cdef Item item
        self.describe(self.started(), key, value, None, None, &item)
        return 0

    cdef int describe(self, Store store, key, value, cost, ttl, Item* item) except -1:
        """Gather all that a store needs, and charge the miss that it answers."""
        cdef Miss miss
        item.hashed = hash_of(key)
        item.size = 1 if self.sizer is None else self.measure(value)
        item.cost = -1
        if cost is not None:
            item.cost = checked_cost(cost)
        elif self.coster is not None:
            item.cost = checked_cost(self.coster(key, value))
        item.now, item.deadline = -INFINITY, INFINITY
        if ttl is not None or self.default_ttl is not None:
            self.timer.deadline(self.default_ttl if ttl is None else ttl, &item.now, &item.deadline)
        elif item.cost < 0 or store.table.deadlines.count:
            item.now = self.timer.seconds()
        item.ranked = False
        item.offer.fingerprint = fingerprint(key, 0)
        item.offer.shape = key_shape(key) if self.uses_shape else 0
        item.offer.missed = store.waiting.take(item.offer.fingerprint, &miss)
        item.offer.prediction = 0
        if item.offer.missed:
            item.offer.prediction = miss.prediction
            if item.cost < 0:
                item.cost = max(item.now - miss.started, 0)
            store.miss_cost += item.cost
            if self.recorder is not None:
                self.recorder.request(item.offer.fingerprint, item.size, item.cost)
        item.offer.size = min(item.size, 1e30)
        item.offer.cost = min(item.cost, 1e30)
        return 0

    cdef double measure(self, value) except -1:
        size = self.sizer(value)
        cdef double amount
        try:
            amount = size
        except TypeError:
            raise TypeError(f"getsizeof must return a number, not {size!r}") from None
        except OverflowError:
            raise ValueError("value too large") from None
        if not amount >= 0:
            raise ValueError("value size must be non-negative")
        self.fractional_sizes |= not PyLong_Check(size)
        return amount

    cdef object put(self, key, value, cost, ttl, bint only_if_absent):
        """Return the value that the key has afterwards."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef Item item
        self.describe(store, key, value, cost, ttl, &item)
        if item.size > store.capacity or item.size == INFINITY:
            raise ValueError("value too large")
        if self.predictor is not None and not item.offer.missed and key not in self:
            item.offer.prediction = self.predict(store, key)
        if self.overrides & OWN_EXPIRE:
            self.expire(self.timer())
        if self.overrides & (OWN_POPITEM | OWN_DELITEM):
            self.evict_by_popitem(store, key, &item)
        cdef Id old = store.table.find(key, item.hashed)
        if only_if_absent and old and store.table.deadline_of(old) > item.now:
            return <object>store.table.entries[old].value
        try:
            store.put(old, key, value, &item, &removed)
            store.expire(item.now, MOST_EXPIRED, &removed)
        finally:
            if removed.first:
                store.finish(&removed)
        return value

    cdef int evict_by_popitem(self, Store store, key, Item* item) except -1:
        """Make room the way cachetools does, so that a subclass sees each eviction."""
        cdef Removals removed = Removals(NONE, NONE)
        cdef uint64_t version
        store.expire(item.now, MOST_RECORDS, &removed)
        store.finish(&removed)
        if store.table.find(key, item.hashed) == NONE:  # the victims depend on this request
            store.engine.request(&item.offer)
            item.ranked = True
        # Bounded, in case the subclass refills the cache; `Store.put` then evicts by itself.
        for _ in range(2 * store.table.index.count + 1000):
            if not store.lacks_room(store.table.find(key, item.hashed), item.size):
                break
            version = store.table.version
            try:
                self.popitem()
            except KeyError:
                if version == store.table.version:  # else another thread has emptied the cache
                    raise
        return 0

    cdef object take(self, key):
        """Remove the key, and return its value, or ABSENT if it had none or had expired."""
        cdef Store store = self.started()
        cdef int cause = EVICTED if self.evicting and take_note(self.evicting, key) else DELETED
        cdef Removals removed = Removals(NONE, NONE)
        cdef double now
        cdef Id id = self.find(store, key, hash_of(key), &now)
        if id == NONE:
            return ABSENT
        cdef uint64_t printed = node_fingerprint(
            &store.engine.pool.nodes[store.table.entries[id].node]
        )
        value = <object>store.table.entries[id].value
        if cause == DELETED and store.table.deadline_of(id) <= now:
            cause = EXPIRED
        store.remove(id, cause, &removed)
        store.finish(&removed)
        if cause == DELETED and self.recorder is not None:
            self.recorder.delete(printed)
        return ABSENT if cause == EXPIRED else value

    def __delitem__(self, key):
        if self.take(key) is ABSENT:
            raise KeyError(key)

    def pop(self, key, default=ABSENT):
        if self.overrides & (OWN_GETITEM | OWN_DELITEM):
            value = self.read_quietly(key)
            if value is not ABSENT and not self.delete_by_subclass(key):
                value = ABSENT
        else:
            value = self.take(key)
        if value is ABSENT and default is ABSENT:
            raise KeyError(key)
        return default if value is ABSENT else value

    cdef bint delete_by_subclass(self, key) except -1:
        try:
            del self[key]
        except KeyError:
            if key in self:  # else another thread was first
                raise
            return False
        return True

    def popitem(self):
        """Evict the entry that the policy values least, and return its key and value."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef Id id
        while True:
            self.drop_expired()
            if store.table.index.count == 0:
                raise KeyError(f"{type(self).__name__} is empty") from None
            id = store.engine.victim()
            key, value = <object>store.table.entries[id].key, <object>store.table.entries[id].value
            if not self.overrides & OWN_DELITEM:
                store.remove(id, EVICTED, &removed)
                store.finish(&removed)
                return key, value
            self.evicting[PyThread_get_thread_ident()] = key
            try:
                if self.delete_by_subclass(key):
                    return key, value
            finally:
                self.evicting.pop(PyThread_get_thread_ident(), None)
            if store.table.entries[id].key == <PyObject*>key and key not in self:
                raise RuntimeError("a key's hash has changed since it was stored")
            key = value = None

    def clear(self):
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        store.expire(self.now_if_needed(store) if store.on_removal else -INFINITY, -1, &removed)
        while store.table.index.count:
            store.remove(store.table.entries[0].later, DELETED, &removed)
        store.finish(&removed)

    def expire(self, time=None):
        """Remove the entries that have expired by `time`, and return their (key, value) pairs."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef list pairs = []
        store.expire(
            self.now_if_needed(store) if time is None else to_seconds(time), MOST_RECORDS, &removed
        )
        store.finish(&removed, pairs)
        return pairs

    cdef inline Table drop_expired(self):
        if self.started().table.deadlines.count:
            self.expire(self.timer())
        return self.store.table

    def __len__(self):
        return self.drop_expired().index.count

    @property
    def currsize(self):
        """The total size of the values."""
        cdef double size = self.drop_expired().size
        return size if self.fractional_sizes else int(size)

    @property
    def ttl(self):
        """The time to live of entries that are stored without their own, or None."""
        return self.default_ttl

    def __iter__(self):
        """The keys as of the first step, less those that are gone by their turn."""
        cdef Store store = self.started()
        cdef list keys = []
        cdef Id id = store.table.entries[0].later
        cdef uint64_t version = store.table.version
        while id:
            keys.append(<object>store.table.entries[id].key)
            id = store.table.entries[id].later
        for key in keys:
            if store.table.deadlines.count == 0:
                if version == store.table.version or key in self:
                    yield key
            elif key in self:
                thread = PyThread_get_thread_ident()
                self.just_listed[thread] = key
                try:
                    yield key
                finally:
                    self.just_listed.pop(thread, None)

    def _pairs(self):
        for key in self:
            value = self.read_quietly(key)
            if value is not ABSENT:
                yield key, value

    def _peek(self, key, default=None):
        value = self.read_quietly(key)
        return default if value is ABSENT else value

    def _time_left(self, key):
        cdef Store store = self.started()
        cdef double now
        cdef Id id = self.find(store, key, hash_of(key), &now)
        if id and store.table.deadline_of(id) > now:
            return store.table.deadline_of(id) - now
        return None

    def _last_prediction(self):
        return self.started().engine.last_wait

    def _use_model(self, Forest forest not None):
        cdef Learner learner = Learner(forest)
        cdef Engine engine = self.started().engine
        if engine.learner is None:
            raise ValueError("a cache with a callable predictor cannot load a model")
        engine.learner, self.uses_shape = learner, forest.uses_shape


cdef bint take_note(dict notes, key) except -1:
    """Whether this thread has left a note for `key`. Reading it removes it."""
    thread = PyThread_get_thread_ident()
    if notes.get(thread, ABSENT) is not key:
        return False
    del notes[thread]
    return True
