# How the objects of each class are measured. Libraries are known by name, and never imported.

import sys
from types import BuiltinFunctionType, CodeType, FrameType, FunctionType, MethodType, ModuleType

from cpython.iterator cimport PyIter_Check
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.object cimport Py_TYPE, PyObject, PyTypeObject
from libc.stdint cimport uintptr_t

cdef extern from "Python.h":
    bint is_compact_ascii "PyUnicode_IS_COMPACT_ASCII"(value) noexcept

cdef extern from "sizing/holding.h":
    const bint COLLECTOR_HEADER "WC_COLLECTOR_HEADER"
    ctypedef struct Hold "wc_hold":
        pass
    # Nothing between these two may block or run Python code.
    void hold_still "wc_hold_still"(Hold* hold, value, python_class, bint is_inner) noexcept
    void let_go "wc_let_go"(Hold* hold) noexcept
    bint is_guarded "wc_is_guarded"(PyTypeObject* cls, PyTypeObject* python_class) noexcept
    bint is_locked "wc_is_locked"(value) noexcept

cdef enum:  # layouts
    UNDECIDED = 0
    PROGRAM_PART = 1  # free
    WALKED = 2  # `__sizeof__`, and whatever it refers to
    BARE = 3  # the same, where `__sizeof__` would count what it refers to again, or may be broken
    WHOLE = 4  # its own `__sizeof__` counts everything
    PASSAGE = 5  # only what it refers to
    FUNCTION = 6
    COMPILED_CODE = 7
    NUMPY = 8
    TENSOR = 9
    FOREIGN = 10  # it has memory outside Python's objects, which wcache/_foreign.py reads
    HANDLE = 11  # the same, and its attributes only point at that memory
    SUSPECT = 12  # an extension's, which may have such memory

cdef enum:  # kinds of container
    NO_CONTAINERS = 0
    MUTABLE_CONTAINERS = 1
    TUPLES_TOO = 2

cdef enum:
    COLLECTED = 1 << 14  # Py_TPFLAGS_HAVE_GC
    MANAGED_DICT = 1 << 4  # Py_TPFLAGS_MANAGED_DICT
    MOST_LAYOUTS = 4000  # programs can make classes without end

cdef object PYTHON_CLASS = type("Sample", (), {})
cdef AddressMap LAYOUTS = AddressMap()  # it changes only while other threads are stopped
cdef list LAID_OUT = []  # the classes in LAYOUTS, kept so that their addresses are not reused
cdef tuple PROGRAM_PARTS = (type, ModuleType, bool, type(None), Core)
cdef frozenset SHARED_CLASSES = frozenset([
    "enum.Enum", "logging.Logger", "asyncio.AbstractEventLoop", "threading.Thread",
    "zoneinfo.ZoneInfo", "numpy.dtype", "numpy.ufunc", "wcache.CachedFunction", "wcache.KeyHead",
    "wcache.Account", "wcache.Flight", "pyarrow.DataType", "builtins.method_descriptor",
    # What the rows of an ORM point to: its schema and its connections.
    "django.BaseDatabaseWrapper", "django.Options", "django.RegisterLookupMixin",
    "sqlalchemy.ClassManager", "sqlalchemy.Engine", "sqlalchemy.Mapper", "sqlalchemy.PathRegistry",
    "sqlalchemy.SchemaEventTarget", "sqlalchemy.Session",
])
# A PolarsBuffer has given out a pointer into its series, which therefore must not be copied.
cdef frozenset HANDLES = frozenset(["lightgbm.Booster", "polars.PolarsBuffer"])

cdef Py_ssize_t EMPTY_TEXT_BYTES = sys.getsizeof(""), EMPTY_BYTES_BYTES = sys.getsizeof(b"")
cdef Py_ssize_t SHORT_INT_BYTES = sys.getsizeof(1)
# Unbound, since binding a method could start the garbage collector.
cdef object SIZE_OF_INT = vars(int)["__sizeof__"], SIZE_OF_TEXT = vars(str)["__sizeof__"]
cdef object SIZE_OF_DICT = vars(dict)["__sizeof__"], SIZE_OF_OBJECT = vars(object)["__sizeof__"]
cdef object SIZE_OF_LIST = vars(list)["__sizeof__"], SIZE_OF_SET = vars(set)["__sizeof__"]


cdef inline bint is_leaf(value) noexcept:
    return type(value) is str or type(value) is int or type(value) is float or type(value) is bytes


cdef inline Py_ssize_t leaf_bytes(value) except -1:
    cdef int overflow
    if type(value) is str:
        if is_compact_ascii(value):
            return EMPTY_TEXT_BYTES + len(<str>value)
        return SIZE_OF_TEXT(value)
    if type(value) is bytes:
        return EMPTY_BYTES_BYTES + len(<bytes>value)
    if type(value) is float:
        return Py_TYPE(value).tp_basicsize
    PyLong_AsLongLongAndOverflow(value, &overflow)
    return SIZE_OF_INT(value) if overflow else SHORT_INT_BYTES


cdef inline int inner_kinds(value) noexcept:
    """Which of the containers that it refers to may be inner ones, on free-threaded Python.

    An inner container changes without its own lock, as do an lru_cache's dict, a generator's
    unfinished comprehension and a zip's tuple. It is read only while other threads are stopped.
    """
    if is_guarded(Py_TYPE(value), <PyTypeObject*>PYTHON_CLASS):
        return NO_CONTAINERS
    return TUPLES_TOO if PyIter_Check(value) else MUTABLE_CONTAINERS


cdef inline bint is_among(value, int kinds) noexcept:
    if type(value) is tuple:
        return kinds == TUPLES_TOO
    return kinds and (type(value) is list or type(value) is dict or type(value) is set)


cdef inline int known_layout(PyObject* value) noexcept:
    return LAYOUTS.get(<uintptr_t>value.ob_type)


cdef inline int layout_of(value) except -1:
    return known_layout(<PyObject*>value) or learn_layout(type(value))


cdef int learn_layout(cls) except -1:
    cdef int layout = choose_layout(cls)
    forgotten = None
    stop_other_threads()
    try:
        if LAYOUTS.count >= MOST_LAYOUTS:
            forgotten = LAID_OUT[:]  # freed last, since freeing a class may run any code
            LAYOUTS.clear()
            del LAID_OUT[:]
        LAID_OUT.append(cls)
        LAYOUTS.put(<uintptr_t><void*>cls, layout)
    finally:
        start_other_threads()
    del forgotten
    return layout


cdef int choose_layout(cls) except -1:
    from wcache import _foreign

    names = _foreign.names_of(cls)
    if issubclass(cls, PROGRAM_PARTS) or not SHARED_CLASSES.isdisjoint(names):
        return PROGRAM_PART
    if issubclass(cls, (MethodType, BuiltinFunctionType, FrameType)):
        return PASSAGE
    if cls is FunctionType or cls is CodeType:
        return FUNCTION if cls is FunctionType else COMPILED_CODE
    if "numpy.ndarray" in names or "numpy.void" in names:
        return NUMPY
    if "torch.Tensor" in names:
        return TENSOR
    owner = [base for base in cls.__mro__ if "__sizeof__" in vars(base)][0]
    # pandas would visit every row.
    reports = owner is not object and _foreign.package_of(owner) != "pandas"
    if reports and type(vars(owner)["__sizeof__"]) is FunctionType:
        return WHOLE
    if _foreign.reader_for(cls) is not None:
        return FOREIGN if HANDLES.isdisjoint(names) else HANDLE
    if reports:
        return WALKED
    return SUSPECT if _foreign.may_hide_memory(cls) else BARE


cdef inline size_t header_bytes(PyTypeObject* cls) noexcept:
    """What Python puts before an object, which `__sizeof__` leaves out."""
    return 2 * sizeof(void*) * (
        COLLECTOR_HEADER * (cls.tp_flags & COLLECTED != 0) + (cls.tp_flags & MANAGED_DICT != 0)
    )
