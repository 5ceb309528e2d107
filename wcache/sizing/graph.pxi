# What a walk has found, and which of it would live on without the cache.
#
# An object with one reference is counted with the object that holds it. Every other object begins
# a part. A part with more references than the walk found is an anchor: something outside holds it.
# Anchors, and all that they lead to, are live. The garbage collector reasons in the same way.

cimport cython
from cpython.object cimport PyObject
from cpython.ref cimport Py_XDECREF, Py_XINCREF
from libc.stdint cimport uint32_t, uintptr_t
from libc.string cimport memset

cdef struct Part:
    PyObject* value  # a reference of our own; NULL for an entry, or for a block of foreign memory
    uintptr_t address
    Py_ssize_t references, found
    double size
    double viewed  # the bytes of it that arrays show, if it is their base
    uint32_t first_arrow  # 0 if it leads nowhere
    uint32_t next_queued
    uint32_t holder, group  # for an audit
    char opened, live, in_key
    char doubted  # opened before all its references were found
    char is_inner  # see `inner_kinds`

cdef struct Arrow:
    uint32_t target, next


cdef inline bint is_anchor(Part* part) noexcept:
    return part.found < part.references


@cython.final
cdef class Graph:
    """Parts and arrows are numbered from 1."""

    cdef Part* parts
    cdef Arrow* arrows
    cdef uint32_t count, room, arrow_count, arrow_room
    cdef uint32_t queued  # the top of a stack of parts
    cdef AddressMap numbers

    def __cinit__(self):
        self.numbers = AddressMap()

    def __dealloc__(self):
        self.clear()
        free(self.parts)
        free(self.arrows)

    cdef inline void clear(self) noexcept:
        while self.count:
            self.count -= 1
            Py_XDECREF(self.parts[self.count + 1].value)
        self.arrow_count = self.queued = 0
        self.numbers.clear()

    cdef inline uint32_t add(self, PyObject* value, uintptr_t address) except 0:
        if self.count + 1 >= self.room:
            resize(&self.parts, 2 * <size_t>self.room + 16, sizeof(Part))
            self.room = 2 * self.room + 16
        if address:
            self.numbers.put(address, self.count + 1)
        self.count += 1
        cdef Part* part = &self.parts[self.count]
        memset(part, 0, sizeof(Part))
        part.value, part.address, part.opened = value, address, value == NULL
        Py_XINCREF(value)
        return self.count

    cdef inline int connect(self, uint32_t source, uint32_t target) except -1:
        if self.arrow_count + 1 >= self.arrow_room:
            resize(&self.arrows, 2 * <size_t>self.arrow_room + 16, sizeof(Arrow))
            self.arrow_room = 2 * self.arrow_room + 16
        self.arrow_count += 1
        self.arrows[self.arrow_count] = Arrow(target, self.parts[source].first_arrow)
        self.parts[source].first_arrow = self.arrow_count
        return 0

    cdef inline void enqueue(self, uint32_t number) noexcept:
        self.parts[number].next_queued, self.queued = self.queued, number

    cdef inline uint32_t dequeue(self) noexcept:
        cdef uint32_t number = self.queued
        self.queued = self.parts[number].next_queued
        return number

    cdef void mark_live(self) noexcept:
        cdef uint32_t number, arrow, target
        for number in range(1, self.count + 1):
            if is_anchor(&self.parts[number]):
                self.parts[number].live = True
                self.enqueue(number)
        while self.queued:
            arrow = self.parts[self.dequeue()].first_arrow
            while arrow:
                target, arrow = self.arrows[arrow].target, self.arrows[arrow].next
                if not self.parts[target].live:
                    self.parts[target].live = True
                    self.enqueue(target)

    cdef inline bint owns_a_cycle(self) noexcept:
        """Of a part that is not live, only a cycle can have hidden references at first."""
        cdef uint32_t number
        for number in range(1, self.count + 1):
            if self.parts[number].doubted and not self.parts[number].live:
                return True
        return False

    cdef inline double total(self, bint live) noexcept:
        cdef double size = 0
        cdef uint32_t number
        for number in range(1, self.count + 1):
            if self.parts[number].live == live:
                size += self.parts[number].size
        return size
