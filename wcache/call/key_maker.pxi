# Makes and hashes the key of a call, and times that where it can be slow.

from cachetools.keys import typedkey

from wcache._errors import Uncacheable

cimport cython
from cpython.object cimport Py_TYPE, PyObject, PyTypeObject
from cpython.time cimport perf_counter

cdef extern from "Python.h":
    object call_function "PyObject_Call"(function, args, PyObject* kwargs)


cdef inline PyObject* keywords(dict kwargs) noexcept:
    return NULL if kwargs is None else <PyObject*>kwargs


cdef inline bint is_quickly_keyed(value, bint in_memory) noexcept:
    """A scalar; or, in memory, an object that equals only itself."""
    return is_scalar(value) or in_memory and (
        Py_TYPE(value).tp_richcompare == (<PyTypeObject*>object).tp_richcompare
    )


cdef inline bint are_quickly_keyed(tuple args, dict kwargs, bint in_memory) except -1:
    for value in args:
        if not is_quickly_keyed(value, in_memory):
            return False
    if kwargs is not None:
        for value in kwargs.values():
            if not is_quickly_keyed(value, in_memory):
                return False
    return True


@cython.final
cdef class Keys:
    """`make` is a Binder or a function. With a `keyword_mark` it is cachetools' `hashkey`.

    A memoized function has `arguments`, which explains errors. On disk, its `seal` turns the key
    into a name.
    """

    cdef object make, keyword_mark, arguments, seal
    cdef bint is_typed
    cdef Account account
    cdef Binder binder  # `make`, if that is a Binder and nothing follows it

    def __cinit__(self, make, keyword_mark=None, arguments=None):
        self.make, self.keyword_mark, self.arguments = make, keyword_mark, arguments
        self.is_typed = make is typedkey
        if arguments is not None:
            self.account, self.seal = arguments.account, arguments.seal
        self.binder = make if type(make) is Binder and self.seal is None else None

    def of(self, tuple args not None, dict kwargs):
        """The key, or MISSING if the call cannot have one."""
        cdef Py_hash_t hashed
        return self.hashed_key(args, kwargs, &hashed)

    def unsealed(self, tuple args not None, dict kwargs):
        return self.made(args, kwargs)

    cdef inline bint find_parts(self, Parts* parts, PyObject* keywords) noexcept:
        """Whether the key is a flat tuple. `parts` has the values, the last of them by keyword."""
        if self.arguments is None:
            parts.has_types = self.is_typed
            return keywords == NULL and (self.is_typed or self.keyword_mark is not None)
        parts.head = <PyObject*>self.account
        return (
            self.binder is not None and self.binder.takes_as_they_are(parts.values, parts.count)
            and (keywords == NULL or self.binder.ends_with(<tuple>keywords))
        )

    cdef tuple arguments_in(self, tuple flat_key):
        if self.arguments is not None:
            return flat_key[1:]
        return flat_key[:len(flat_key) // 2] if self.is_typed else flat_key

    cdef inline object made(self, tuple args, dict kwargs):
        if type(self.make) is Binder:
            return (<Binder>self.make).key(args, kwargs)
        return call_function(self.make, args, keywords(kwargs))

    cdef inline object hashed_key(self, tuple args, dict kwargs, Py_hash_t* hashed):
        cdef Parts parts
        if self.arguments is not None:
            return self.memoized_key(args, kwargs, hashed)
        if self.is_typed and not kwargs:
            parts = parts_of_tuple(args, True)
            key = parts_tuple(&parts)
        elif self.keyword_mark is None:
            key = self.made(args, kwargs)
        else:
            key = with_keywords(args, self.keyword_mark, kwargs) if kwargs else args
        hashed[0] = hash(key)
        return key

    cdef object memoized_key(self, tuple args, dict kwargs, Py_hash_t* hashed):
        cdef bint is_timed = not are_quickly_keyed(args, kwargs, self.seal is None)
        cdef double started = perf_counter() if is_timed else 0
        try:
            key = self.made(args, kwargs)
            if self.seal is not None:
                key = self.seal(key)
            hashed[0] = hash(key)
        except (TypeError, Uncacheable) as error:
            self.arguments.explain(error, args, kwargs)
            key = NO_VALUE
        if is_timed:
            seconds = perf_counter() - started
            with cython.critical_section(lock_of(self.account)):
                self.account.key_time += seconds
            self.account.audit_if_due()
        return key
