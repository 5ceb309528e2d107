# The keys of calls. For `memoize`, arguments are bound to their parameters, and frozen by value.
#
# A frozen value is the value itself, or a tuple that starts with its class. A tuple of the user's
# that starts with a class is marked as a tuple, so that the two are never confused.

from wcache._errors import Uncacheable

cimport cython
from cpython.dict cimport PyDict_Items
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_New
from cpython.type cimport PyType_Check
from libc.math cimport signbit

cdef extern from "datetime.h":
    """
    /* These macros need no PyDateTime_IMPORT, without which this would be an unused variable. */
    static inline void wc_mention_datetime_api(void) { (void)PyDateTimeAPI; }
    """
    int fold_of "PyDateTime_DATE_GET_FOLD"(moment)
    PyObject* zone_of "PyDateTime_DATE_GET_TZINFO"(moment)

cdef enum:
    DEEPEST_ARGUMENT = 100
    MOST_REMEMBERED_TYPES = 1000  # programs can make classes without end

cdef tuple OPAQUE_DEFAULT = (object,)  # stands for a default that cannot itself be in a key
cdef tuple UNBOUND_CALL = (type,)  # starts the key of a call that does not fit the signature
cdef tuple NEGATIVE_ZERO = (float, "-0")
cdef object ANY_NAN = float("nan")  # tuples compare their items by identity first


cdef inline bint is_scalar(value) noexcept:
    return (
        type(value) is str or type(value) is int or value is None
        or type(value) is float or type(value) is bool or type(value) is bytes
    )


cdef inline bint is_own_key(value) noexcept:
    """A scalar, but not -0.0, which equals 0.0, nor a NaN, which equals nothing."""
    if type(value) is not float:
        return is_scalar(value)
    cdef double number = PyFloat_AS_DOUBLE(value)
    return number == number and (number != 0 or not signbit(number))


cdef inline tuple unordered(kind, list members):
    """Members can become alike when frozen, as two NaNs do. Then they are all kept, in order."""
    cdef frozenset distinct = frozenset(members)
    return (kind, distinct) if len(distinct) == len(members) else (kind, *members)


cdef tuple with_keywords(tuple args, mark, dict kwargs):
    """The key that cachetools makes: the arguments, the mark, and the keywords' pairs in order."""
    cdef Py_ssize_t at, count = len(args)
    cdef list pairs = PyDict_Items(kwargs)
    if len(pairs) > 1:
        pairs.sort()
    cdef tuple key = PyTuple_New(count + 1 + len(pairs))
    for at in range(count):
        put_item(key, at, args[at])
    put_item(key, count, mark)
    for at in range(len(pairs)):
        put_item(key, count + 1 + at, pairs[at])
    return key


@cython.final
cdef class Freezer:
    """`reader_for(cls)` gives None if a value of that class can be a key as it is. Otherwise it
    gives a function, which returns a tuple of the value's parts, or what stands for the value."""

    cdef object reader_for
    cdef object datetime, utc  # imported only now, to keep the import of wcache quick
    cdef dict readers
    cdef bint typed

    def __cinit__(self, reader_for, bint typed):
        import datetime
        self.datetime, self.utc = datetime.datetime, datetime.UTC
        self.reader_for, self.readers, self.typed = reader_for, {}, typed

    def __call__(self, value):
        return self.freeze(value, 0)

    cdef inline object freeze(self, value, int depth):
        return value if is_own_key(value) and not self.typed else self.freeze_other(value, depth)

    cdef object freeze_other(self, value, int depth):
        kind = type(value)
        if depth > DEEPEST_ARGUMENT:
            raise TypeError(f"it contains itself, or is nested over {DEEPEST_ARGUMENT} deep")
        if kind is tuple:
            if len(<tuple>value) and PyType_Check((<tuple>value)[0]):
                return self.freeze_items(kind, value, depth)
            for item in <tuple>value:
                if self.typed or not is_own_key(item):
                    return self.freeze_items(kind, value, depth)[1:]
            return value
        if kind is list:
            return self.freeze_items(kind, tuple(<list>value), depth)
        if kind is dict:
            return self.freeze_pairs(PyDict_Items(value), depth)
        if kind is set or kind is frozenset:
            return self.freeze_members(kind, frozenset(value), depth)
        if kind is float and not is_own_key(value):
            if value == 0:
                return NEGATIVE_ZERO
            value = ANY_NAN
        elif kind is self.datetime and not fold_of(value) and zone_of(value) == <PyObject*>None:
            pass
        elif kind is self.datetime and not fold_of(value) and zone_of(value) == <PyObject*>self.utc:
            return kind, value, "UTC"
        else:
            reader = self.readers.get(kind, NO_VALUE)
            if reader is not None:
                value = self.read(kind, reader, value)
                if type(value) is tuple:
                    return self.freeze_items(kind, value, depth)
                if type(value) is float and not is_own_key(value):
                    value = NEGATIVE_ZERO if value == 0 else ANY_NAN
        return (kind, value) if self.typed else value

    cdef object read(self, kind, reader, value):
        try:
            if reader is NO_VALUE:
                if len(self.readers) >= MOST_REMEMBERED_TYPES:
                    self.readers.clear()
                reader = self.readers[kind] = self.reader_for(kind)
            return value if reader is None else reader(value)
        except Uncacheable:
            raise
        except Exception as error:  # reading can run any code of the value's class
            raise Uncacheable(f"a {kind.__qualname__} cannot be read ({error!r:.200})") from error

    cdef tuple freeze_pairs(self, list pairs, int depth):
        cdef Py_ssize_t at
        for at in range(len(pairs)):
            name, item = <tuple>pairs[at]
            if self.typed or not (is_own_key(name) and is_own_key(item)):
                pairs[at] = self.freeze(name, depth + 1), self.freeze(item, depth + 1)
        return unordered(dict, pairs)

    cdef tuple freeze_members(self, kind, frozenset members, int depth):
        for member in members:
            if self.typed or not is_own_key(member):
                return unordered(kind, [self.freeze(each, depth + 1) for each in members])
        return kind, members

    cdef tuple freeze_items(self, kind, tuple items, int depth):
        cdef list frozen = [kind]
        for item in items:
            frozen.append(self.freeze(item, depth + 1))
        return tuple(frozen)


@cython.final
cdef class Binder:
    """Gives every spelling of one call the same key.

    `names` are the parameters': `positional` that can be given by position, then those that only
    take keywords, then *args and **kwargs if there are such. `places` finds those that can be given
    by keyword. `defaults` has MISSING for none, and `opaque` says which cannot be in a key.
    """

    cdef Account account
    cdef Freezer freezer
    cdef tuple names, defaults, opaque, keyed
    cdef dict places
    cdef frozenset ignored
    cdef Py_ssize_t positional, named
    cdef Py_ssize_t plain_count  # of arguments that may be a key as they are, or -1
    cdef bint takes_args, takes_kwargs

    def __cinit__(
        self, Account account not None, Freezer freezer not None, *, tuple names not None,
        dict places not None, Py_ssize_t positional, tuple defaults not None,
        tuple opaque not None, bint takes_args, bint takes_kwargs, frozenset ignored not None,
    ):
        self.account, self.freezer, self.names, self.places = account, freezer, names, places
        self.positional, self.named = positional, len(defaults)
        self.defaults, self.opaque, self.ignored = defaults, opaque, ignored
        self.takes_args, self.takes_kwargs = takes_args, takes_kwargs
        self.keyed = tuple([at for at, name in enumerate(names) if name not in ignored])
        plain = positional == len(names) and not ignored and not freezer.typed
        self.plain_count = positional if plain else -1

    cdef inline bint takes_as_they_are(self, PyObject** values, Py_ssize_t count) noexcept:
        """Whether the key of these positional arguments is just the account and them."""
        if count != self.plain_count:
            return False
        for at in range(count):
            if not is_own_key(<object>values[at]):
                return False
        return True

    cdef inline bint ends_with(self, tuple keywords) noexcept:
        """Whether these are the last parameters' names, in order. Python interns such names."""
        cdef Py_ssize_t at, first = len(self.names) - len(keywords)
        if first < len(self.names) - len(self.places):  # one can be given only by position
            return False
        for at in range(len(keywords)):
            if keywords[at] is not self.names[first + at]:
                return False
        return True

    def arguments(self, tuple args not None, dict kwargs):
        """By parameter, with the defaults filled in; or None if the call does not fit."""
        values = self.bind(args, kwargs)
        return None if values is None else dict(zip(self.names, values))

    cdef inline tuple bind(self, tuple args, dict kwargs):
        if not kwargs and len(args) == self.positional == len(self.names):
            return args
        return self.bind_with_care(args, kwargs)

    cdef tuple bind_with_care(self, tuple args, dict kwargs):
        cdef Py_ssize_t at, given = min(len(args), self.positional)
        cdef list values = list(self.defaults)
        cdef dict others = {} if self.takes_kwargs else None
        if len(args) > given and not self.takes_args:
            return None
        for at in range(given):
            values[at] = args[at]
        if kwargs:
            for name, value in kwargs.items():
                at = self.places.get(name, -1)
                if at >= given:
                    values[at] = value
                elif at >= 0 or others is None:
                    return None
                else:
                    others[name] = value
        for at in range(given, self.named):
            if values[at] is NO_VALUE:
                return None
        if self.takes_args:
            values.append(args[given:])
        if self.takes_kwargs:
            values.append(others)
        return tuple(values)

    cdef inline tuple key(self, tuple args, dict kwargs):
        cdef tuple values = self.bind(args, kwargs)
        if values is None:
            # The function will raise its own error, unless a decorator has changed its signature.
            values = args, self.without_ignored(kwargs)
            return self.account, UNBOUND_CALL, self.freezer.freeze(values, 0)
        cdef Py_ssize_t at, place, count = len(self.keyed)
        cdef bint skips = count != len(values)
        cdef tuple key = PyTuple_New(count + 1)
        put_item(key, 0, self.account)
        for at in range(count):
            place = self.keyed[at] if skips else at
            value = values[place]
            if self.freezer.typed or not is_own_key(value):
                value = self.freeze(place, value)
            put_item(key, at + 1, value)
        return key

    cdef object freeze(self, Py_ssize_t place, value):
        if place < self.named:
            if value is self.defaults[place] and self.opaque[place] is True:
                return OPAQUE_DEFAULT
        elif type(value) is dict:
            value = self.without_ignored(value)
            if not value:
                return ()
        return self.freezer.freeze(value, 0)

    cdef dict without_ignored(self, dict kwargs):
        if kwargs and not self.ignored:
            return kwargs
        return {name: value for name, value in (kwargs or {}).items() if name not in self.ignored}
