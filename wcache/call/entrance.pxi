# Where a call of a decorated function enters the compiled code, with its arguments in an array.

from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_GET_ITEM, PyTuple_GET_SIZE

cdef extern from "call/slots.h":
    void call_like_a_function "wc_call_like_a_function"(cls, Py_ssize_t offset) noexcept

cdef extern from "Python.h":
    Py_ssize_t positional_count "PyVectorcall_NARGS"(size_t count_and_flag) noexcept
    object pass_call_on "PyObject_Vectorcall"(
        function, PyObject** values, size_t count_and_flag, PyObject* names
    )


cdef class Entrance:
    """The base of CachedFunction."""

    cdef void* vectorcall
    cdef public Caller _caller

    def __cinit__(self):
        self.vectorcall = <void*>enter_call


cdef object enter_call(
    Entrance function, PyObject** values, size_t count_and_flag, PyObject* names
):
    cdef Caller caller = function._caller
    cdef Py_ssize_t count = positional_count(count_and_flag)
    if caller is None:
        raise ReferenceError("this cached function has been collected")
    if caller.delegate is not None:
        return pass_call_on(caller.delegate, values, count_and_flag, names)
    cdef Py_ssize_t total = count if names == NULL else count + PyTuple_GET_SIZE(<object>names)
    cdef Parts parts = Parts(NULL, values, total, False)
    if caller.keys is None or not caller.keys.find_parts(&parts, names):
        return finish_call(caller, None, values, count, names)
    cdef Py_hash_t hashed = parts_hash(&parts)
    found = caller.plain_hit(&parts, hashed)
    if found is not NO_VALUE:
        return found
    cdef tuple key = parts_tuple(&parts)
    found = caller.request(key, hashed, None, None)
    if type(found) is not Flight:
        return found
    if PyTuple_GET_SIZE(key) == count and names == NULL:  # the key is the arguments
        return caller.load(<Flight>found, key, None)
    return finish_call(caller, <Flight>found, values, count, names)


cdef inline object finish_call(
    Caller caller, Flight flight, PyObject** values, Py_ssize_t count, PyObject* names
):
    """`flight` is None if the call has yet to be looked up."""
    cdef Parts positional = Parts(NULL, values, count, False)
    cdef tuple args = parts_tuple(&positional)
    cdef dict kwargs = None if names == NULL else {}
    cdef Py_ssize_t at
    for at in range(0 if names == NULL else PyTuple_GET_SIZE(<object>names)):
        kwargs[<object>PyTuple_GET_ITEM(<object>names, at)] = <object>values[count + at]
    found = caller.look_up(args, kwargs) if flight is None else flight
    return caller.load(<Flight>found, args, kwargs) if type(found) is Flight else found


def compile_calls(type cls not None):
    """Send the calls of this subclass of Entrance straight to each instance's Caller.

    A `__call__` in Cython would first pack the arguments in a tuple and a dict.
    """
    cdef Entrance sample = Entrance()
    call_like_a_function(cls, <char*>&sample.vectorcall - <char*><PyObject*>sample)
