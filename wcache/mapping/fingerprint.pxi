# Hashes of keys that are the same in every process, unlike Python's own for text.
# The history is indexed by them, so they decide whether a seeded run repeats.

import sys

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_Check, PyBytes_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_Check
from cpython.object cimport Py_TYPE, PyTypeObject
from cpython.set cimport PyFrozenSet_CheckExact
from cpython.tuple cimport PyTuple_Check, PyTuple_GET_ITEM, PyTuple_GET_SIZE
from cpython.type cimport PyType_Check, PyType_IsSubtype
from cpython.unicode cimport (
    PyUnicode_Check, PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND, PyUnicode_READ,
)
from libc.string cimport strcmp, strlen

cdef enum:
    DEEPEST_KEY = 8  # more deeply nested tuples fall back on hash()
    SHAPE_SPAN = 256  # characters

# No value has a type from a module that nobody has imported, so we need not import it either.
cdef dict MODULES = sys.modules


cdef class KeyHead:
    """The first item of the tuples that are one function's keys. The model learns a bias for it."""

    cdef Py_hash_t hashed
    cdef uint64_t fingerprint
    cdef uint8_t shape


cdef inline bint is_enum_member(key) except -1:
    base = getattr(MODULES.get("enum"), "Enum", None) if type(type(key)) is not type else None
    return base is not None and PyType_IsSubtype(type(key), base)


cdef inline bint is_naive_date(key) except -1:
    cdef const char* name = Py_TYPE(key).tp_name
    return strcmp(name, b"datetime.date") == 0 or (
        strcmp(name, b"datetime.datetime") == 0 and key.tzinfo is None
    )


cdef uint64_t fingerprint(key, int depth) except? 0:
    cdef uint64_t state
    cdef int overflow
    cdef Py_ssize_t at
    if PyUnicode_Check(key):
        return fingerprint_bytes(
            <char*>PyUnicode_DATA(key), PyUnicode_GET_LENGTH(key) * PyUnicode_KIND(key), 1
        )
    if PyLong_Check(key):
        state = PyLong_AsLongLongAndOverflow(key, &overflow)
        if not overflow:
            return scramble(state + 2)
    elif PyTuple_Check(key) and depth < DEEPEST_KEY:
        state = 3
        for at in range(PyTuple_GET_SIZE(key)):
            state = scramble(3 * state + fingerprint(<object>PyTuple_GET_ITEM(key, at), depth + 1))
        return state
    elif PyBytes_Check(key):
        return fingerprint_bytes(PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key), 4)
    elif isinstance(key, KeyHead):
        return (<KeyHead>key).fingerprint
    elif key is None:
        return 5
    elif PyType_Check(key):  # cachetools marks keyword arguments with a class
        return fingerprint_bytes(
            (<PyTypeObject*>key).tp_name, strlen((<PyTypeObject*>key).tp_name), 6
        )
    elif PyFrozenSet_CheckExact(key) and depth < DEEPEST_KEY:
        state = 7
        for member in key:
            state += fingerprint(member, depth + 1)
        return scramble(state)
    elif is_enum_member(key):
        return fingerprint(key._name_, depth)
    elif is_naive_date(key):
        return fingerprint(key - key.min, depth)
    elif depth and type(key).__hash__ is None:  # inside a tuple subclass with its own hash
        return 8
    return scramble(<uint64_t>hash(key) + 2)


cdef inline uint8_t shape_of(key, bint reads_text) noexcept:
    if PyTuple_Check(key) and PyTuple_GET_SIZE(key):
        head = <object>PyTuple_GET_ITEM(key, 0)
        return (<KeyHead>head).shape if isinstance(head, KeyHead) else 0
    return key_shape(key) if reads_text else 0


cpdef uint8_t key_shape(key) noexcept:
    """A bin for the kind of key: its first word, its file extension, and whether it has a query.

    Digits and the length play no part, because keys are often serial numbers.
    """
    if not PyUnicode_Check(key):
        return 0
    cdef uint64_t first_word = 0, extension = 0
    cdef bint in_first_word = True, in_extension = False, query = False
    cdef uint32_t letter
    cdef Py_ssize_t at
    for at in range(min(PyUnicode_GET_LENGTH(key), SHAPE_SPAN)):
        letter = PyUnicode_READ(PyUnicode_KIND(key), PyUnicode_DATA(key), at)
        if letter == c"?":
            query = True
            break
        if letter == c"/" or letter == c":" or letter == c".":
            in_first_word &= at == 0
            in_extension, extension = letter == c".", 0
        elif c"a" <= letter | 32 <= c"z":
            if in_first_word:
                first_word = 31 * first_word + (letter | 32)
            elif in_extension:
                extension = 31 * extension + (letter | 32)
    if in_first_word:  # the whole key is one word, such as a hash, and says nothing of its kind
        return query
    return scramble(scramble(first_word) + 2 * extension + query) % BINS
