# Looking up, storing and removing, with the user's options.
#
# Each operation has three parts. First it runs the user's code that it needs: hash, getsizeof,
# getcost, the timer, the predictor, and last of all the search, which may compare keys. Then it
# changes the contents, running no Python code, which the interpreter lock therefore makes atomic.
# Last it tells the listener. So there is no lock to deadlock on, or for a fork to inherit.
# On free-threaded Python the cache's own lock takes that part, and `Core` has taken it.

cimport cython
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.number cimport PyIndex_Check
from cpython.object cimport PyObject

cdef enum Reading:
    ORDINARY
    FORCED_MISS  # even if the key is held
    SELF_TIMED  # after a miss, the caller measures the cost itself

cdef enum Origin:  # of a cost that comes with a store
    GIVEN = 0
    MEASURED = 1  # the seconds that the load took


@cython.final
cdef class Operations:
    cdef Contents contents
    cdef Timer timer
    cdef object default_ttl, getsizeof, getcost, predictor, recorder
    cdef bint sizes_keys  # getsizeof takes the key too
    cdef bint fractional_sizes
    cdef bint expires_on_reads
    cdef dict just_listed  # notes of the key that an iterator found alive; None until needed
    # The latest miss, whose store mostly comes next. The key is only ever compared by address.
    cdef PyObject* missed_key
    cdef Py_hash_t missed_hash
    cdef uint64_t missed_fingerprint

    cdef inline double now_if_needed(self) except? -1:
        return self.timer.seconds() if self.contents.table.deadlines.count else -INFINITY

    cdef inline int64_t find(self, key, Py_hash_t hashed, double* now) except -1:
        """The key's entry, expired or not, and the time to judge that by."""
        now[0] = self.now_if_needed()
        return self.contents.table.find(key, hashed)

    cdef inline double predict(self, key) except? -1:
        return checked_prediction(self.predictor(key, self.contents.engine.lookups()))

    cdef object look_up(self, key, Py_hash_t hashed, Reading reading, double* saved):
        """One request. Return ABSENT, or the value, whose cost goes into `saved`."""
        cdef double now, prediction = 0 if self.predictor is None else self.predict(key)
        cdef Id id = self.find(key, hashed, &now)
        cdef Removals removed = Removals(NONE, NONE)
        cdef uint64_t printed
        if id and reading != FORCED_MISS and self.contents.table.deadline_of(id) > now:
            value = self.hit(id, prediction, saved)
        else:
            value = ABSENT
            printed = fingerprint(key, 0)
            if self.getcost is None and now == -INFINITY and reading != SELF_TIMED:
                now = self.timer.seconds()
            self.missed_key, self.missed_hash = <PyObject*>key, hashed
            self.missed_fingerprint = printed
            self.contents.miss(printed, now, prediction)
        if self.contents.table.deadlines.count and self.expires_on_reads:
            self.contents.expire(now, MOST_EXPIRED, &removed)
            self.contents.finish(&removed)
        return value

    cdef inline object hit_by_parts(self, Parts* parts, Py_hash_t hashed, double* saved):
        """A hit that needs neither the key nor the time. ABSENT makes no request."""
        if self.predictor is not None or self.contents.table.deadlines.count:
            return ABSENT
        cdef Id id = self.contents.table.find_parts(parts, hashed)
        return self.hit(id, 0, saved) if id else ABSENT

    cdef inline object hit(self, Id id, double prediction, double* saved):
        value = <object>self.contents.table.entries[id].value
        cdef float cost = self.contents.table.entries[id].cost
        saved[0] = self.contents.engine.saving(cost)
        self.contents.hit(id, prediction)
        if self.recorder is not None:
            self.recorder.request(
                self.contents.fingerprint_of(id), self.contents.table.size_of(id), cost
            )
        return value

    cdef object peek(self, key, bint even_if_expired):
        """The value or ABSENT, without a request."""
        cdef double now
        cdef Id id = self.find(key, hash(key), &now)
        if id and (even_if_expired or self.contents.table.deadline_of(id) > now):
            return <object>self.contents.table.entries[id].value
        return ABSENT

    cdef inline bint was_just_listed(self, key) except -1:
        """Such a key may be read once, even if it has expired since."""
        return self.just_listed and take_note_of(self.just_listed, key)

    cdef int describe(
        self, key, Py_hash_t hashed, value, double cost, Origin origin, ttl, Item* item
    ) except -1:
        """Gather all that a store needs, and charge the miss that it answers.

        A negative `cost` is one that the caller does not know.
        """
        cdef Miss miss
        item.hashed, item.paid, item.offer.is_timed = hashed, 0, origin == MEASURED
        item.size = 1 if self.getsizeof is None else self.measure(key, value)
        item.cost = cost
        if cost < 0 and self.getcost is not None:
            item.cost = checked_cost(self.getcost(key, value))
        item.now, item.deadline = -INFINITY, INFINITY
        if ttl is not None or self.default_ttl is not None:
            self.timer.deadline(self.default_ttl if ttl is None else ttl, &item.now, &item.deadline)
        elif item.cost < 0 or self.contents.table.deadlines.count:
            item.now = self.timer.seconds()
        item.ranked = item.optional = item.may_overfill = item.offer.is_state = False
        if <PyObject*>key == self.missed_key and hashed == self.missed_hash:
            item.offer.fingerprint = self.missed_fingerprint
        else:
            item.offer.fingerprint = fingerprint(key, 0)
        item.offer.shape = shape_of(key, self.contents.engine.uses_shape())
        item.offer.missed = self.contents.waiting.take(item.offer.fingerprint, &miss)
        item.offer.prediction, item.offer.nesting, item.offer.height = 0, SHALLOW, 0
        if item.offer.missed:
            item.offer.prediction, item.offer.nesting = miss.prediction, nesting_of(&miss)
            item.offer.height = miss.height
            if item.cost < 0 and miss.started != UNTIMED:
                item.cost = max(item.now - miss.started, 0)
                origin, item.offer.is_timed = MEASURED, self.timer.native
            item.paid = self.contents.waiting.charge(&miss, max(item.cost, 0), origin == MEASURED)
            self.contents.miss_cost += item.paid
            if self.recorder is not None:
                self.recorder.request(item.offer.fingerprint, item.size, max(item.cost, 0))
        item.offer.now, item.offer.deadline = item.now, item.deadline
        item.offer.size = min(item.size, 1e30)
        item.offer.cost, item.offer.paid = min(item.cost, 1e30), min(item.paid, 1e30)
        return 0

    cdef inline double measure(self, key, value) except -1:
        size = self.getsizeof(key, value) if self.sizes_keys else self.getsizeof(value)
        cdef int overflow
        cdef int64_t whole = -1
        if type(size) is int:  # the usual case, which needs no float object
            whole = PyLong_AsLongLongAndOverflow(size, &overflow)
        if whole >= 0:
            return whole
        self.fractional_sizes |= not PyIndex_Check(size)
        return checked_size(size)

    cdef inline bint prepare(
        self, key, Py_hash_t hashed, value, double cost, Origin origin, ttl, Item* item
    ) except -1:
        """Describe a value for `commit`, and return whether it can fit at all."""
        self.describe(key, hashed, value, cost, origin, ttl, item)
        if item.size > self.contents.capacity or item.size == INFINITY:
            self.contents.engine.note_too_large(&item.offer)
            return False
        if self.predictor is not None and not item.offer.missed and self.peek(key, False) is ABSENT:
            item.offer.prediction = self.predict(key)
        return True

    cdef object commit(self, key, value, Item* item, bint only_if_absent):
        """Store a prepared value. Return the value that the key has afterwards, or ABSENT."""
        cdef Removals removed = Removals(NONE, NONE)
        cdef Id id = NONE, old = self.contents.table.find(key, item.hashed)
        if only_if_absent and old and self.contents.table.deadline_of(old) > item.now:
            return <object>self.contents.table.entries[old].value
        try:
            id = self.contents.put(old, key, value, item, &removed)
            self.contents.expire(item.now, MOST_EXPIRED, &removed)
        finally:
            self.contents.finish(&removed, id)
        return value if id else ABSENT

    cdef object take(self, key, dict evicting):
        """Remove the key, and return its value, or ABSENT if it had none or had expired.

        If it is noted in `evicting`, this is an eviction.
        """
        cdef Contents contents = self.contents
        cdef Removals removed = Removals(NONE, NONE)
        cdef double now
        cdef Id id = self.find(key, hash(key), &now)
        if id == NONE:
            contents.engine.forget(fingerprint(key, 0))
            return ABSENT
        cdef uint64_t printed = contents.fingerprint_of(id)
        cdef int cause = DELETED if contents.table.deadline_of(id) > now else EXPIRED
        if evicting and take_note_of(evicting, <object>contents.table.entries[id].key):
            cause = EVICTED
        value = <object>contents.table.entries[id].value
        contents.remove(id, cause, &removed)
        contents.finish(&removed)
        if cause == DELETED and self.recorder is not None:
            self.recorder.delete(printed)
        return ABSENT if cause == EXPIRED else value

    cdef tuple evict(self, Id id):
        cdef Removals removed = Removals(NONE, NONE)
        cdef Entry* entry = &self.contents.table.entries[id]
        key, value = <object>entry.key, <object>entry.value
        self.contents.remove(id, EVICTED, &removed)
        self.contents.finish(&removed)
        return key, value

    cdef int expire(self, double now, list pairs) except -1:
        cdef Removals removed = Removals(NONE, NONE)
        self.contents.expire(now, MOST_RECORDS, &removed)
        return self.contents.finish(&removed, NONE, pairs)

    cdef int clear(self) except -1:
        cdef Contents contents = self.contents
        cdef Removals removed = Removals(NONE, NONE)
        contents.expire(self.now_if_needed(), MOST_RECORDS, &removed)
        while contents.table.index.count:
            contents.remove(contents.table.order[0].later, DELETED, &removed)
        contents.engine.note_clearing()
        return contents.finish(&removed)
