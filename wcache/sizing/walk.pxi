# Adds up the memory of everything that a value refers to, without recursion.
#
# Each object has a weight: the number of objects like it for which it stands. A sample of a huge
# container weighs more than one. An object that very many others refer to, such as a dict's key
# or a database engine, weighs only this value's share of those references.

import sys

cimport cython
from cpython.dict cimport PyDict_Next
from cpython.object cimport Py_TYPE, PyObject, PyTypeObject, visitproc
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.type cimport PyType_Check
from libc.stdint cimport uint64_t, uintptr_t

cdef extern from "Python.h":
    Py_ssize_t references_to "Py_REFCNT"(PyObject* value) noexcept
    Py_ssize_t item_count "Py_SIZE"(value) noexcept
    PyObject** items_of "PySequence_Fast_ITEMS"(value) noexcept
    bint is_collected "PyObject_IS_GC"(value) noexcept
    bint is_compact_ascii "PyUnicode_IS_COMPACT_ASCII"(value) noexcept

cdef enum:
    LARGEST_SAMPLE = 256  # of one container; one of up to four times as many is walked whole
    SMALLEST_SAMPLE = 8  # of a container within a sample
    WIDELY_SHARED = 16  # references; fewer may just be the caller's variables
    INSTANCE_VALUES_BYTES = 24  # beside a pointer each, for attributes that have no dict yet
    TAG_BYTES = 280  # in the ledger, for a tag that no other entry has

cdef double LEAST_WEIGHT = 1e-3  # a smaller share is not worth the walk
cdef Py_ssize_t EMPTY_TEXT_BYTES = sys.getsizeof(""), EMPTY_BYTES_BYTES = sys.getsizeof(b"")
# Unbound, since binding a method could start the garbage collector.
cdef object SIZE_OF_INT = vars(int)["__sizeof__"], SIZE_OF_TEXT = vars(str)["__sizeof__"]

cdef struct Step:
    PyObject* value  # a reference of our own
    double weight

cdef struct Sampling:  # chooses one of each `stride` referents
    void* walk
    double weight
    Py_ssize_t seen, chosen, stride


cdef inline bint is_leaf(value) noexcept:
    return type(value) is str or type(value) is int or type(value) is float or type(value) is bytes


cdef inline Py_ssize_t leaf_bytes(value) except -1:
    if type(value) is str and is_compact_ascii(value):
        return EMPTY_TEXT_BYTES + len(<str>value)
    if type(value) is bytes:
        return EMPTY_BYTES_BYTES + len(<bytes>value)
    if type(value) is float:
        return Py_TYPE(value).tp_basicsize
    return SIZE_OF_INT(value) if type(value) is int else SIZE_OF_TEXT(value)


cdef inline Py_ssize_t stride_for(Py_ssize_t count, double weight) noexcept:
    cdef Py_ssize_t sample = max(<Py_ssize_t>(LARGEST_SAMPLE / max(weight, 1)), SMALLEST_SAMPLE)
    return 1 if count <= 4 * sample else count // sample


cdef inline Py_ssize_t chosen_from(Py_ssize_t start, Py_ssize_t stride) noexcept:
    """Not always the first of its stretch, since rows may repeat with the stride's period."""
    return start if stride == 1 else start + scramble(start + 1) % <uint64_t>stride


cdef int count_referent(PyObject* value, void* count) noexcept:
    (<Py_ssize_t*>count)[0] += 1
    return 0


cdef int sample_referent(PyObject* value, void* state) except -1:
    cdef Sampling* sampling = <Sampling*>state
    if sampling.seen == sampling.chosen:
        (<Walk>sampling.walk).push(value, sampling.weight, sampling.stride)
        sampling.chosen = chosen_from(
            (sampling.seen // sampling.stride + 1) * sampling.stride, sampling.stride
        )
    sampling.seen += 1
    return 0


@cython.final
@cython.freelist(2)
cdef class Walk:
    """Listing a container's items makes no object that the collector tracks, so no other code
    runs meanwhile. Other threads may change the value between two steps."""

    cdef Step* steps
    cdef size_t count, room
    cdef dict seen  # by address, the objects with several references, kept so that none is reused
    cdef dict shares  # by address, our references to widely shared objects not yet walked
    cdef bint in_key
    cdef double total

    def __cinit__(self):
        self.seen, self.shares = {}, {}

    def __dealloc__(self):
        for at in range(self.count):
            Py_XDECREF(self.steps[at].value)
        free(self.steps)

    cdef int add(self, root) except -1:
        cdef Step step
        if is_leaf(root):
            self.total += leaf_bytes(root)
            return 0
        self.seen[<uintptr_t><PyObject*>root] = root
        self.visit(root, 1)
        while self.count or self.shares:
            if self.count:
                self.count -= 1
                step = self.steps[self.count]
                value = <object>step.value
                Py_XDECREF(step.value)
                self.visit(value, step.weight)
            else:
                self.visit_shared()
        return 0

    cdef int visit_shared(self) except -1:
        cdef dict shares = self.shares
        self.shares = {}
        for address, share in shares.items():
            if share >= LEAST_WEIGHT:
                self.visit(self.seen[address], share)
        return 0

    cdef inline int push(self, PyObject* pointer, double weight, double stride) except -1:
        """Note one reference, from an object of this `weight`, that stands for `stride` of them."""
        cdef Py_ssize_t references = references_to(pointer)
        if pointer == <PyObject*>None or PyType_Check(<object>pointer):
            return 0
        cdef bint leaf = is_leaf(<object>pointer)
        if references > WIDELY_SHARED and leaf:
            self.total += weight * stride * leaf_bytes(<object>pointer) / references
            return 0
        if references > 1:
            address = <uintptr_t>pointer
            if references > WIDELY_SHARED and (address in self.shares or address not in self.seen):
                self.shares[address] = self.shares.get(address, 0) + weight * stride / references
            if address in self.seen:
                return 0
            self.seen[address] = <object>pointer
            if references > WIDELY_SHARED:
                return 0
            if weight > 1 and not leaf:  # a sample's neighbours may lead to all the rest
                weight = max(weight / references, 1)
        if leaf:
            self.total += weight * stride * leaf_bytes(<object>pointer)
            return 0
        if self.count == self.room:
            resize(&self.steps, 2 * self.room + 16, sizeof(Step))
            self.room = 2 * self.room + 16
        Py_INCREF(<object>pointer)
        self.steps[self.count] = Step(pointer, weight * stride)
        self.count += 1
        return 0

    cdef int visit(self, value, double weight) except -1:
        cdef PyTypeObject* cls = Py_TYPE(value)
        cdef double size = header_bytes(cls)
        if type(value) is tuple or type(value) is list:
            size += value.__sizeof__()
            self.push_items(value, weight)
        elif type(value) is dict:
            size += value.__sizeof__()
            self.push_pairs(value, weight)
        elif value is None or type(value) is bool or layout_of(type(value)) == SHARED:
            return 0
        elif self.in_key and type(value).__hash__ is object.__hash__:
            return 0  # such as `self`, which is the program's, however much it holds
        else:
            try:
                size += self.open(value, layout_of(type(value)), weight)
            except Exception:  # it cannot say
                size += self.open(value, BARE, weight)
        self.total += weight * size
        return 0

    cdef double open(self, value, int layout, double weight) except -1:
        """The object's own bytes. What it refers to is pushed."""
        cdef double size
        if layout == WHOLE:
            return checked_size(type(value).__sizeof__(value))
        if layout == NUMPY:
            size = self.open_array(value, weight)
        elif layout == ARROW:
            return checked_size(value.get_total_buffer_size()) + object.__sizeof__(value)
        elif layout == POLARS:
            return checked_size(value.estimated_size()) + object.__sizeof__(value)
        elif layout == TENSOR:
            return checked_size(value.nbytes) + object.__sizeof__(value)
        elif layout == WALKED:
            size = checked_size(type(value).__sizeof__(value))
        else:
            size = object.__sizeof__(value)
        cdef Py_ssize_t referents = self.push_referents(value, weight)
        if Py_TYPE(value).tp_flags & MANAGED_DICT and layout == BARE:
            size += INSTANCE_VALUES_BYTES + sizeof(void*) * referents
        return size

    cdef double open_array(self, array, double weight) except -1:
        """A view counts all of its base if it alone keeps that alive, and else only its part."""
        cdef double size = array.__sizeof__()
        base = array.base
        is_sized = is_leaf(base) or layout_of(type(base)) == NUMPY
        if is_sized and references_to(<PyObject*>base) == 2:  # the view's, and ours
            self.push(<PyObject*>base, weight, 1)
            return size
        if array.dtype.hasobject:
            self.push_objects(array, weight)
        return size if base is None else size + array.nbytes

    cdef int push_items(self, sequence, double weight) except -1:
        cdef Py_ssize_t start = 0, stride = stride_for(item_count(sequence), weight)
        while start + stride <= item_count(sequence):
            self.push(items_of(sequence)[chosen_from(start, stride)], weight, stride)
            start += stride
        return 0

    cdef int push_pairs(self, dict pairs, double weight) except -1:
        cdef Py_ssize_t at = 0, start = 0, stride = stride_for(len(pairs), weight)
        cdef PyObject* key
        cdef PyObject* value
        while start + stride <= len(pairs):
            at = max(at, chosen_from(start, stride))  # a position among the dict's entries
            if not PyDict_Next(pairs, &at, &key, &value):
                break
            self.push(key, weight, stride)
            self.push(value, weight, stride)
            start += stride
        return 0

    cdef int push_objects(self, array, double weight) except -1:
        cdef Py_ssize_t start, count = array.size, stride = stride_for(count, weight)
        for start in range(count // stride):
            item = array.item(chosen_from(start * stride, stride))
            self.push(<PyObject*>item, weight, stride)
        return 0

    cdef Py_ssize_t push_referents(self, value, double weight) except -1:
        """Whatever the garbage collector sees: attributes, slots and items alike."""
        cdef Py_ssize_t count = 0
        if not is_collected(value) or Py_TYPE(value).tp_traverse == NULL:
            return 0
        Py_TYPE(value).tp_traverse(<PyObject*>value, <visitproc>count_referent, &count)
        cdef Py_ssize_t stride = stride_for(count, weight)
        cdef Sampling sampling = Sampling(<void*>self, weight, 0, chosen_from(0, stride), stride)
        return traverse(value, &sampling) + count


cdef int traverse(value, Sampling* sampling) except -1:
    return Py_TYPE(value).tp_traverse(<PyObject*>value, <visitproc>sample_referent, sampling)


def size_of(value):
    """About how many bytes of memory the value keeps in use."""
    cdef Walk walk = Walk.__new__(Walk)
    walk.add(value)
    return int(walk.total)


def entry_size(key, value):
    """About how many bytes a cache takes to hold this key and value."""
    cdef Walk walk = Walk.__new__(Walk)
    walk.add(value)
    walk.in_key = True
    walk.add(key)
    if type(key) is TAGGED_KEY:
        walk.total += TAG_BYTES * len(key.tags)
    return int(walk.total) + ENTRY_OVERHEAD
