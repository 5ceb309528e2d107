# The misses that wait for their store. Some never get one, so past a limit new ones overwrite old.

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident

cdef enum:
    FEWEST_MISSES = 4096  # the limit is the number of entries, within these bounds
    MOST_MISSES = 65536

cdef double UNTIMED = -INFINITY

cdef struct Miss:
    Link link
    uint32_t fingerprint_high
    uint32_t thread
    double started  # by the cache's timer, or UNTIMED
    double prediction


cdef inline uint32_t this_thread() noexcept:
    """A new thread takes over the number of an ended one, which keeps a key's chain short."""
    return <uint32_t>scramble(PyThread_get_thread_ident())


@cython.final
cdef class Misses:
    cdef Miss* records
    cdef Index index
    cdef uint32_t room, made
    cdef Id unused, overwritten

    def __cinit__(self):
        index_init(&self.index, sizeof(Miss))
        self.made = 1

    def __dealloc__(self):
        free(self.records)
        free(self.index.buckets)

    cdef inline Id find(self, uint64_t fingerprint, uint32_t thread) noexcept:
        """This thread's miss of the key, or else the latest of another thread."""
        cdef Id latest = NONE, id = index_bucket(&self.index, <uint32_t>fingerprint)[0]
        cdef Miss* miss
        while id:
            miss = &self.records[id]
            if <uint64_t>miss.fingerprint_high << 32 | miss.link.hash == fingerprint:
                if miss.thread == thread:
                    return id
                latest = latest if latest else id
            id = miss.link.next
        return latest

    cdef inline bint awaited_here(self, uint64_t fingerprint) noexcept:
        cdef Id id = self.find(fingerprint, this_thread())
        return id and self.records[id].thread == this_thread()

    cdef inline int add(
        self, uint64_t fingerprint, double started, double prediction, uint32_t entries
    ) except -1:
        cdef uint32_t thread = this_thread()
        cdef Id id = self.find(fingerprint, thread)
        if id and self.records[id].thread == thread:
            index_remove(&self.index, id)
        elif self.unused:
            id = self.unused
            self.unused = self.records[id].link.next
        elif self.made < <uint32_t>clamp(entries, FEWEST_MISSES, MOST_MISSES):
            if self.made >= self.room:
                resize(&self.records, doubled(self.room), sizeof(Miss))
                index_reserve(&self.index, self.records, doubled(self.room))
                self.room = doubled(self.room)
            id = self.made
            self.made += 1
        else:
            id = self.overwritten = self.overwritten % (self.made - 1) + 1
            index_remove(&self.index, id)
        self.records[id] = Miss(
            Link(<uint32_t>fingerprint, NONE), fingerprint >> 32, thread, started, prediction
        )
        index_add(&self.index, id)
        return 0

    cdef inline void stop_timing(self, uint64_t fingerprint) noexcept:
        cdef Id id = self.find(fingerprint, this_thread())
        if id:
            self.records[id].started = UNTIMED

    cdef inline bint take(self, uint64_t fingerprint, Miss* taken) noexcept:
        cdef Id id = self.find(fingerprint, this_thread())
        if id == NONE:
            return False
        taken[0] = self.records[id]
        index_remove(&self.index, id)
        self.records[id].link.next = self.unused
        self.unused = id
        return True
