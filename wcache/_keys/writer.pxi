# Writes values as bytes that are the same in every process, to hash them. These bytes decide the
# names of stored entries, so a change to them turns every such entry into a miss.
#
# Each value is a letter, a 64-bit little-endian number, and then any contents:
#
#     N None   B bool   i int   f float    I larger int, in hexadecimal   s UTF-8 text   b bytes
#     ( tuple   [ list   { dict   S set   Z frozenset, each with the count of its members
#     o any other object, with the count of its parts
#     # the SHA-256 of a long value, in its place
#     ^ a reference to an object in a cycle   = the number of that object, after its parts

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport PyUnicode_DATA, PyUnicode_GET_LENGTH
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef extern from "Python.h":
    bint PyUnicode_IS_ASCII(text)

cdef enum:
    DEEPEST_STATE = 1000
    LONGEST_UNHASHED = 128  # bytes
    SORTING_DEPTH = 6  # how far into a set's members we look to put them in order
    KEY_DIGEST_BYTES = 20

cdef dict IMPORTED = {}  # when first needed; unlike a global, a dict is safe for parallel threads


cdef bytes sha256_of(bytes data):
    sha256 = IMPORTED.get("sha256")
    if sha256 is None:
        from hashlib import sha256
        IMPORTED["sha256"] = sha256
    return sha256(data).digest()


@cython.final
@cython.internal
cdef class Script:
    """The bytes written so far."""

    cdef char* data
    cdef Py_ssize_t length, room

    def __dealloc__(self):
        PyMem_Free(self.data)

    cdef int add(self, const void* data, Py_ssize_t length) except -1:
        cdef void* larger
        if self.length + length > self.room:
            larger = PyMem_Realloc(self.data, 2 * (self.length + length) + 256)
            if larger == NULL:
                raise MemoryError
            self.data, self.room = <char*>larger, 2 * (self.length + length) + 256
        memcpy(self.data + self.length, data, length)
        self.length += length
        return 0

    cdef int head(self, char letter, uint64_t number) except -1:
        cdef unsigned char[9] written
        cdef int at
        written[0] = letter
        for at in range(8):
            written[at + 1] = <unsigned char>(number >> 8 * at)
        return self.add(written, 9)

    cdef int add_bytes(self, bytes data) except -1:
        return self.add(PyBytes_AS_STRING(data), len(data))

    cdef int blob(self, char letter, bytes data) except -1:
        self.head(letter, len(data))
        return self.add_bytes(data)

    cdef bytes take(self, Py_ssize_t start):
        """Remove and return what was written from there on."""
        cdef bytes taken = PyBytes_FromStringAndSize(self.data + start, self.length - start)
        self.length = start
        return taken

    cdef int scalar(self, value) except -1:
        cdef int overflow
        cdef double real
        cdef uint64_t bits
        if type(value) is str:
            if not PyUnicode_IS_ASCII(value):
                return self.blob(c"s", value.encode("utf-8", "surrogatepass"))
            self.head(c"s", PyUnicode_GET_LENGTH(value))
            return self.add(PyUnicode_DATA(value), PyUnicode_GET_LENGTH(value))
        if type(value) is int:
            bits = PyLong_AsLongLongAndOverflow(value, &overflow)
            return self.blob(c"I", hex(value).encode()) if overflow else self.head(c"i", bits)
        if type(value) is float:
            real = value
            memcpy(&bits, &real, 8)
            return self.head(c"f", bits if real == real else 0x7FF8000000000000ULL)
        if type(value) is bytes:
            return self.blob(c"b", value)
        return self.head(c"N" if value is None else c"B", value is True)

    cdef int frozen(self, value, parts_of, int depth) except -1:
        """Part of a key, in which equal numbers are alike."""
        cdef list members
        cdef Py_ssize_t start = self.length
        if type(value) is bool or type(value) is float and value.is_integer():
            return self.scalar(int(value))
        if is_scalar(value):
            return self.scalar(value)
        if depth > DEEPEST_STATE:
            raise RecursionError(f"it is nested over {DEEPEST_STATE} deep")
        if type(value) is frozenset:
            members = []
            for member in value:
                self.frozen(member, parts_of, depth + 1)
                members.append(self.take(start))
            members.sort()
            self.head(c"Z", len(members))
            return self.add_bytes(b"".join(members))
        cdef tuple parts = value if type(value) is tuple else parts_of(value)
        self.head(c"(" if parts is value else c"o", len(parts))
        for part in parts:
            self.frozen(part, parts_of, depth + 1)
        return 0


def key_digest(frozen, parts_of):
    """`parts_of(value)` gives a tuple for what is no scalar, tuple or frozenset."""
    cdef Script script = Script.__new__(Script)
    script.frozen(frozen, parts_of, 0)
    return sha256_of(script.take(0))[:KEY_DIGEST_BYTES]


@cython.final
@cython.internal
cdef class Writer:
    """Writes each object once, however often it is met. Outside cycles, an object that is met twice
    looks like two equal objects."""

    cdef Script script
    cdef object parts_of, sorting_parts_of
    cdef Watch watch
    cdef dict written  # by address: its bytes, its number in a cycle, or None while it is open
    cdef list kept  # so that no address is used again
    cdef Py_ssize_t numbers, references
    cdef bint sorts  # only to put a set in order, so it may stop short

    def __cinit__(self, parts_of, sorting_parts_of, Watch watch, bint sorts):
        self.parts_of, self.sorting_parts_of = parts_of, sorting_parts_of
        self.watch, self.sorts = watch, sorts
        self.script, self.written, self.kept = Script.__new__(Script), {}, []

    cdef int write(self, value, int depth) except -1:
        if is_scalar(value):
            return self.script.scalar(value)
        if self.sorts:
            return self.write_parts(value, depth) if depth < SORTING_DEPTH else 0
        if depth > DEEPEST_STATE:
            raise RecursionError(f"it is nested over {DEEPEST_STATE} deep")
        address = <size_t><PyObject*>value
        known = self.written.get(address, NO_VALUE)
        if known is NO_VALUE:
            return self.write_new(value, address, depth)
        if type(known) is bytes:
            return self.script.add_bytes(known)
        self.references += 1
        return self.script.head(c"^", self.number_of(address))

    cdef int write_new(self, value, address, int depth) except -1:
        cdef Py_ssize_t start = self.script.length, references = self.references
        self.written[address] = None
        self.kept.append(value)
        self.write_parts(value, depth)
        if references != self.references:
            return self.script.head(c"=", self.number_of(address))
        cdef bytes whole = self.script.take(start)
        if len(whole) > LONGEST_UNHASHED:
            self.script.blob(c"#", sha256_of(whole))
            whole = self.script.take(start)
        self.written[address] = whole
        return self.script.add_bytes(whole)

    cdef Py_ssize_t number_of(self, address) except -1:
        if self.written[address] is None:
            self.written[address] = self.numbers
            self.numbers += 1
        return self.written[address]

    cdef int write_parts(self, value, int depth) except -1:
        cdef char letter
        cdef tuple parts
        kind = type(value)
        if kind is tuple:
            letter, parts = c"(", value
        elif kind is list:
            letter, parts = c"[", tuple(<list>value)
        elif kind is dict:
            letter = c"{"
            parts = tuple([part for pair in list((<dict>value).items()) for part in pair])
        elif kind is set or kind is frozenset:
            letter, parts = c"S" if kind is set else c"Z", tuple(list(value))  # copied in one step
        else:
            letter, parts = c"o", self.parts_of(value)
        if self.watch is not None and (kind is list or kind is dict or kind is set):
            self.watch.container(value, parts)
        if kind is set or kind is frozenset:
            parts = self.in_order(parts, depth if self.sorts else 0)
        self.script.head(letter, len(parts))
        for part in parts:
            self.write(part, depth + 1)
        return 0

    cdef tuple in_order(self, tuple members, int depth):
        """Members that look alike at this depth stay in any order, which can only cause a miss."""
        cdef Writer sorter = Writer(self.sorting_parts_of, self.sorting_parts_of, None, True)
        cdef list looks = []
        for member in members:
            sorter.write(member, depth + 1)
            looks.append(sorter.script.take(0))
        return tuple([members[at] for at in sorted(range(len(members)), key=looks.__getitem__)])


def state_digest(value, parts_of, sorting_parts_of, Watch watch=None):
    """The SHA-256 of all that a value holds, with exact types, and dicts in their order.

    `parts_of(value)` gives a tuple for what is no scalar or built-in container. `sorting_parts_of`
    does the same without side effects. The watch is shown each list, dict and set.
    """
    cdef Writer writer = Writer(parts_of, sorting_parts_of, watch, False)
    writer.write(value, 0)
    return sha256_of(writer.script.take(0))
