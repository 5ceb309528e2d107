# Deletion, eviction on demand, and expiry.

cdef class Remover(Reader):
    def pop(self, key, default=ABSENT):
        if self.overrides & (OWN_READING | OWN_DELITEM):
            value = self.read_quietly(key)
            if value is not ABSENT and not self.delete_by_subclass(key):
                value = ABSENT
        else:
            value = self.take(key)
        return value_or_error(default if value is ABSENT else value, key)

    def popitem(self):
        """Evict the entry that the policy values least, and return its key and value."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef Id id
        # Another thread may take the victim first; and one whose hash has changed is never found.
        for _ in range(MOST_RESTARTS if self.overrides & (OWN_READING | OWN_REMOVAL) else 0):
            id = self.choose_victim(store)
            key = <object>store.table.entries[id].key
            self.evicting[thread_number()] = key
            try:
                return key, self.pop(key)
            except KeyError:
                if thread_number() not in self.evicting:  # it was evicted, so the error is real
                    raise
            finally:
                take_note(self.evicting)
        id = self.choose_victim(store)
        victim, value = <object>store.table.entries[id].key, <object>store.table.entries[id].value
        store.remove(id, EVICTED, &removed)
        store.finish(&removed)
        return victim, value

    def clear(self):
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        store.expire(self.now_if_needed(store), MOST_RECORDS, &removed)
        while store.table.index.count:
            store.remove(store.table.order[0].later, DELETED, &removed)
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

    def __len__(self):
        return self.drop_expired().index.count

    @property
    def currsize(self):
        """The total size of the values."""
        cdef double size = self.drop_expired().size
        return size if self.fractional_sizes else int(size)

    cdef inline Table drop_expired(self):
        if self.started().table.deadlines.count:
            self.expire(self.timer())
        return self.store.table

    @cython.final
    cdef Id choose_victim(self, Store store) except NONE:
        self.drop_expired()
        if store.table.index.count == 0:
            raise KeyError(f"{type(self).__name__} is empty") from None
        return store.engine.victim()

    @cython.final
    cdef object take(self, key):
        """Remove the key, and return its value, or ABSENT if it had none or had expired."""
        cdef Store store = self.started()
        cdef Removals removed = Removals(NONE, NONE)
        cdef double now
        cdef Id id = self.find(store, key, hash_of(key), &now)
        if id == NONE:
            return ABSENT
        cdef uint64_t printed = store.fingerprint_of(id)
        cdef int cause = DELETED if store.table.deadline_of(id) > now else EXPIRED
        if self.evicting and take_note_of(self.evicting, <object>store.table.entries[id].key):
            cause = EVICTED
        value = <object>store.table.entries[id].value
        store.remove(id, cause, &removed)
        store.finish(&removed)
        if cause == DELETED and self.recorder is not None:
            self.recorder.delete(printed)
        return ABSENT if cause == EXPIRED else value

    @cython.final
    cdef bint delete_by_subclass(self, key) except -1:
        try:
            del self[key]
        except KeyError:  # another thread was first
            return False
        return True
