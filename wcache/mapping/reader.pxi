# Look-ups, which are requests, and the ways to read that are not.

cdef class Reader(Settings):
    def __getitem__(self, key):
        if self.quiet_reads:
            noted = take_note(self.quiet_reads)  # of another key, if the subclass translates keys
            if noted is not ABSENT:
                return value_or_error(self.peek(key, noted is key), key)
        if (
            self.just_listed
            and take_note_of(self.just_listed, key)
            and self.peek(key, False) is ABSENT
        ):
            value = self.peek(key, True)
        else:
            value = self.look_up(key, True)
        return self.__missing__(key) if value is ABSENT else value

    def get(self, key, default=None):
        value = self.fetch(key)
        return default if value is ABSENT else value

    def __contains__(self, key):
        return self.peek(key, False) is not ABSENT

    def __iter__(self):
        """The keys as of the first step, less those that are gone by their turn."""
        cdef Store store = self.started()
        cdef list keys = []
        cdef Id id = store.table.order[0].later
        cdef uint64_t version = store.table.version
        while id:
            keys.append(<object>store.table.entries[id].key)
            id = store.table.order[id].later
        for key in keys:
            if store.table.deadlines.count == 0:
                if version == store.table.version or self.peek(key, False) is not ABSENT:
                    yield key
            elif self.peek(key, False) is not ABSENT:
                thread = thread_number()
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

    cdef inline object fetch(self, key):
        """One request, through a subclass's methods but never `__missing__`."""
        if not self.overrides & OWN_READING:
            return self.look_up(key, True)
        return self.read_by_subclass(key) if key in self else self.look_up(key, False)

    @cython.final
    cdef object look_up(self, key, bint may_hit):
        """One request. Return the value, or ABSENT."""
        cdef Store store = self.started()
        cdef uint32_t hashed = hash_of(key)
        cdef double now, prediction = 0 if self.predictor is None else self.predict(store, key)
        cdef Id id = self.find(store, key, hashed, &now)
        cdef Removals removed = Removals(NONE, NONE)
        cdef uint64_t printed
        if id and may_hit and store.table.deadline_of(id) > now:
            value = <object>store.table.entries[id].value
            store.hit(id, prediction)
            if self.recorder is not None:
                self.record_hit(store, id)
        else:
            value = ABSENT
            printed = fingerprint(key, 0)
            if self._getcost is None and now == -INFINITY:
                now = self.timer.seconds()
            store.miss(printed, now, prediction)
        if store.table.deadlines.count and not self.overrides & OWN_EXPIRE:
            store.expire(now, MOST_EXPIRED, &removed)
            store.finish(&removed)
        return value

    @cython.final
    cdef int record_hit(self, Store store, Id id) except -1:
        cdef Entry entry = store.table.entries[id]
        self.recorder.request(store.fingerprint_of(id), store.table.size_of(id), entry.cost)
        return 0

    @cython.final
    cdef object peek(self, key, bint even_if_expired):
        cdef Store store = self.started()
        cdef double now
        cdef Id id = self.find(store, key, hash_of(key), &now)
        if id and (even_if_expired or store.table.deadline_of(id) > now):
            return <object>store.table.entries[id].value
        return ABSENT

    @cython.final
    cdef object read_quietly(self, key):
        """The value that `self.get(key)` would give, or ABSENT, without making a request."""
        cdef bint listed = self.just_listed and take_note_of(self.just_listed, key)
        if not self.overrides & OWN_READING:
            return self.peek(key, listed)
        if not (listed or key in self):
            return ABSENT
        self.quiet_reads[thread_number()] = key
        try:
            return self.read_by_subclass(key)
        finally:
            take_note(self.quiet_reads)

    @cython.final
    cdef object read_by_subclass(self, key):
        try:
            return self[key]
        except KeyError:  # another thread has removed it
            return ABSENT


cdef inline object value_or_error(value, key):
    if value is ABSENT:
        raise KeyError(key)
    return value
