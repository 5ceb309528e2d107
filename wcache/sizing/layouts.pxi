# How the objects of each class are measured. Libraries are known by name, and never imported.

from types import BuiltinFunctionType, CodeType, FrameType, FunctionType, MethodType, ModuleType

from cpython.object cimport PyTypeObject
from libc.stdint cimport uintptr_t

cdef enum:  # layouts
    SHARED = 0  # part of the program, and free
    WALKED = 1  # `__sizeof__`, and whatever it refers to
    BARE = 2  # the same, where `__sizeof__` would count what it refers to again, or may be broken
    WHOLE = 3  # its own `__sizeof__` counts everything
    NUMPY = 4
    ARROW = 5
    POLARS = 6
    TENSOR = 7

cdef enum:
    COLLECTED = 1 << 14  # Py_TPFLAGS_HAVE_GC
    MANAGED_DICT = 1 << 4  # Py_TPFLAGS_MANAGED_DICT

cdef dict LAYOUTS = {}
cdef tuple PROGRAM_PARTS = (
    type, ModuleType, FunctionType, BuiltinFunctionType, MethodType, CodeType, FrameType, Core,
)
cdef frozenset SHARED_CLASSES = frozenset([
    "enum.Enum", "logging.Logger", "asyncio.AbstractEventLoop", "threading.Thread",
    "zoneinfo.ZoneInfo", "numpy.dtype", "wcache.CachedFunction",
    # What the rows of an ORM point to: its schema and its connections.
    "django.BaseDatabaseWrapper", "django.Options", "django.RegisterLookupMixin",
    "sqlalchemy.ClassManager", "sqlalchemy.Engine", "sqlalchemy.Mapper", "sqlalchemy.PathRegistry",
    "sqlalchemy.SchemaEventTarget", "sqlalchemy.Session",
])


cdef inline int layout_of(cls) except -1:
    layout = LAYOUTS.get(<uintptr_t><void*>cls)
    if layout is None:
        if len(LAYOUTS) >= MOST_REMEMBERED_TYPES:
            LAYOUTS.clear()
        layout = LAYOUTS[<uintptr_t><void*>cls] = choose_layout(cls), cls  # kept for its address
    return (<tuple>layout)[0]


cdef int choose_layout(cls) except -1:
    names = {f"{package_of(base)}.{base.__name__}" for base in cls.__mro__}
    if issubclass(cls, PROGRAM_PARTS) or names & SHARED_CLASSES:
        return SHARED
    if "numpy.ndarray" in names:
        return NUMPY
    if names & {"polars.DataFrame", "polars.Series"}:
        return POLARS
    if names & {"torch.Tensor", "jax.Array"}:
        return TENSOR
    if package_of(cls) == "pyarrow" and hasattr(cls, "get_total_buffer_size"):
        return ARROW
    owner = [base for base in cls.__mro__ if "__sizeof__" in vars(base)][0]
    if owner is object or package_of(owner) == "pandas":  # pandas would visit every row
        return BARE
    return WHOLE if type(vars(owner)["__sizeof__"]) is FunctionType else WALKED


cdef str package_of(cls):
    return str(getattr(cls, "__module__", "")).partition(".")[0]


cdef inline size_t header_bytes(PyTypeObject* cls) noexcept:
    """What Python puts before an object, which `__sizeof__` leaves out."""
    return 2 * sizeof(void*) * (
        (cls.tp_flags & COLLECTED != 0) + (cls.tp_flags & MANAGED_DICT != 0)
    )
