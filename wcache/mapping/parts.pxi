# A call's key is a tuple of its arguments. A hit is found from those, without making the tuple.

from cpython.object cimport Py_EQ, Py_TYPE, PyObject, PyObject_RichCompareBool
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport (
    PyTuple_CheckExact, PyTuple_GET_ITEM, PyTuple_GET_SIZE, PyTuple_New, PyTuple_SET_ITEM,
)

cdef extern from "Python.h":
    ctypedef struct PyTupleObject:
        PyObject** ob_item

cdef extern from *:
    """
    /* A string has mostly been hashed before, and reading that saves two calls. */
    static inline Py_hash_t wc_hash(PyObject *key) {
    #if !defined(Py_GIL_DISABLED)
        if (PyUnicode_CheckExact(key) && ((PyASCIIObject *)key)->hash != -1)
            return ((PyASCIIObject *)key)->hash;
    #endif
        return PyObject_Hash(key);
    }
    """
    Py_hash_t quick_hash "wc_hash"(key) except -1

cdef struct Parts:  # the tuple's items, in this order
    PyObject* head  # a KeyHead, or NULL
    PyObject** values
    Py_ssize_t count
    bint has_types  # of the values


cdef inline Parts parts_of_tuple(tuple values, bint has_types) noexcept:
    return Parts(NULL, (<PyTupleObject*>values).ob_item, len(values), has_types)


cdef inline Py_ssize_t parts_length(Parts* parts) noexcept:
    return (parts.head != NULL) + (parts.count << parts.has_types)


cdef inline void put_item(tuple items, Py_ssize_t at, value) noexcept:
    Py_INCREF(value)
    PyTuple_SET_ITEM(items, at, value)


cdef inline tuple parts_tuple(Parts* parts):
    cdef Py_ssize_t at, start = parts.head != NULL
    cdef tuple items = PyTuple_New(parts_length(parts))
    if start:
        put_item(items, 0, <object>parts.head)
    for at in range(parts.count):
        put_item(items, start + at, <object>parts.values[at])
        if parts.has_types:
            put_item(items, start + parts.count + at, <object>Py_TYPE(<object>parts.values[at]))
    return items


cdef inline uint64_t mix_in(uint64_t state, Py_hash_t hashed) noexcept:
    """One round of xxHash, with which Python hashes a tuple."""
    state += <uint64_t>hashed * 14029467366897019727ULL
    return (state << 31 | state >> 33) * 11400714785074694791ULL


cdef inline Py_hash_t own_tuple_hash(Parts* parts) except -1:
    cdef uint64_t state = 2870177450012600261ULL
    cdef Py_ssize_t at
    if parts.head != NULL:
        state = mix_in(state, (<KeyHead>parts.head).hashed)
    for at in range(parts.count):
        state = mix_in(state, quick_hash(<object>parts.values[at]))
    for at in range(parts.count if parts.has_types else 0):
        state = mix_in(state, hash(type(<object>parts.values[at])))
    state += parts_length(parts) ^ 2870177450012600261ULL ^ 3527539
    return 1546275796 if <Py_hash_t>state == -1 else <Py_hash_t>state


cdef bint hashes_as_python_does(tuple sample) except -1:
    cdef Parts parts = parts_of_tuple(sample, True)
    return own_tuple_hash(&parts) == hash(parts_tuple(&parts))


cdef bint HASHES_AS_PYTHON_DOES = hashes_as_python_does(("text", -7))  # as 64-bit builds do so far


cdef inline Py_hash_t parts_hash(Parts* parts) except -1:
    return own_tuple_hash(parts) if HASHES_AS_PYTHON_DOES else hash(parts_tuple(parts))


cdef inline bint is_plainly_equal(PyObject* one, PyObject* other) except -1:
    """True only where that can be told without running the user's code."""
    if one == other:
        return True
    if Py_TYPE(<object>one) != Py_TYPE(<object>other):
        return False
    if type(<object>one) is str or type(<object>one) is int or type(<object>one) is float:
        return PyObject_RichCompareBool(<object>one, <object>other, Py_EQ)
    return False


cdef inline bint parts_plainly_equal(Parts* parts, PyObject* key) except -1:
    cdef Py_ssize_t at, start = parts.head != NULL
    if not PyTuple_CheckExact(<object>key) or PyTuple_GET_SIZE(<object>key) != parts_length(parts):
        return False
    if start and PyTuple_GET_ITEM(<object>key, 0) != parts.head:
        return False
    for at in range(parts.count):
        if not is_plainly_equal(PyTuple_GET_ITEM(<object>key, start + at), parts.values[at]):
            return False
        if parts.has_types and PyTuple_GET_ITEM(<object>key, start + parts.count + at) != (
            <PyObject*>Py_TYPE(<object>parts.values[at])
        ):
            return False
    return True
