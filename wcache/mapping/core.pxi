# Storing, which completes the mapping.

cdef class Core(Remover):
    def __setitem__(self, key, value):
        self.put(key, value, None, None, False)

    def __delitem__(self, key):  # shares a C slot with __setitem__
        value_or_error(self.take(key), key)

    def set(self, key, value, *, cost=None, ttl=None):
        """Store a value whose miss costs `cost` seconds, for `ttl` instead of the cache's own."""
        if ttl is not None:
            check_ttl(ttl)
        self.put(key, value, cost, ttl, False)

    def setdefault(self, key, default=None):
        # cachetools' decorators store with this method. After a miss it is no second request.
        cdef Misses waiting = self.started().waiting
        cdef uint64_t printed = fingerprint(key, 0)
        if waiting.awaited_here(printed):
            value = self.read_quietly(key)
            if value is not ABSENT:
                self.settle_late_miss(key, default)
        else:
            value = self.fetch(key)
            if value is ABSENT:  # the value was made before the miss, at a cost that nobody saw
                waiting.stop_timing(printed)
        if value is not ABSENT:
            return value
        if not self.overrides & (OWN_SETITEM | OWN_CONTAINS):
            return self.put(key, default, None, None, True)
        self[key] = default
        return default

    @cython.final
    cdef int settle_late_miss(self, key, value) except -1:
        """Another thread has stored the key first, but this one has paid for its miss too."""
        cdef Item item
        self.describe(self.started(), key, value, None, None, &item)
        return 0

    @cython.final
    cdef int describe(self, Store store, key, value, cost, ttl, Item* item) except -1:
        """Gather all that a store needs, and charge the miss that it answers."""
        cdef Miss miss
        item.hashed = hash_of(key)
        item.size = 1 if self.sizer is None else self.measure(value)
        item.cost = -1
        if cost is not None:
            item.cost = checked_cost(cost)
        elif self._getcost is not None:
            item.cost = checked_cost(self._getcost(key, value))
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
            if item.cost < 0 and miss.started != UNTIMED:
                item.cost = max(item.now - miss.started, 0)
            store.miss_cost += max(item.cost, 0)
            if self.recorder is not None:
                self.recorder.request(item.offer.fingerprint, item.size, max(item.cost, 0))
        item.offer.now, item.offer.deadline = item.now, item.deadline
        item.offer.size = min(item.size, 1e30)
        item.offer.cost = min(item.cost, 1e30)
        return 0

    cdef inline double measure(self, value) except -1:
        size = self.sizer(value)
        self.fractional_sizes |= not PyIndex_Check(size)
        return checked_size(size)

    @cython.final
    cdef object put(self, key, value, cost, ttl, bint only_if_absent):
        """Return the value that the key has afterwards."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef Item item
        self.describe(store, key, value, cost, ttl, &item)
        if item.size > store.capacity or item.size == INFINITY:
            raise ValueError("value too large")
        if self.predictor is not None and not item.offer.missed and self.peek(key, False) is ABSENT:
            item.offer.prediction = self.predict(store, key)
        if self.overrides & OWN_EXPIRE:
            self.expire(self.timer())
        if self.overrides & (OWN_POPITEM | OWN_REMOVAL) and item.deadline > item.now:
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

    @cython.final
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
