# The flight that last started in this context. Tasks and `to_thread` inherit it.
#
# Setting a context variable would take a third of a cheap miss's time. So the variable holds a
# cell, which is changed in place for as long as no copy of the context can see it. Nor is it ever
# reset: once a flight has ended, it stands for its parent.

import gc

cimport cython
from cpython.object cimport PyObject
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.ref cimport Py_XDECREF

cdef extern from "Python.h":
    object PyContextVar_New(const char* name, PyObject* default)
    int PyContextVar_Get(object variable, PyObject* default, PyObject** value) except -1
    object PyContextVar_Set(object variable, object value)

cdef extern from "call/context.h":
    bint is_only_in_this_context "wc_is_only_in_this_context"(PyObject* value) noexcept

cdef extern from "call/process.h":
    const bint COLLECTS_ANYWHERE "WC_COLLECTS_ANYWHERE"

cdef object FLIGHT_CELL = PyContextVar_New("wcache_flight", NULL)
cdef unsigned long collecting_thread = 0
share_freely(FLIGHT_CELL)


@cython.final
cdef class FlightCell:
    cdef object flight


def note_collection(phase, _):
    global collecting_thread
    collecting_thread = PyThread_get_thread_ident() if phase == "start" else 0


cdef int watch_collections() except -1:
    if COLLECTS_ANYWHERE and note_collection not in gc.callbacks:
        gc.callbacks.append(note_collection)
    return 0


cdef inline PyObject* borrowed_cell() except? NULL:
    cdef PyObject* cell
    PyContextVar_Get(FLIGHT_CELL, NULL, &cell)
    Py_XDECREF(cell)
    return cell


cdef inline object latest_flight():
    cdef PyObject* cell = borrowed_cell()
    return None if cell == NULL else (<FlightCell>cell).flight


cdef inline object swap_latest_flight(flight, unsigned long thread):
    """Return the flight that this replaces, if the context was the only one to see it."""
    # A finalizer may have interrupted another variable's change, which this would corrupt.
    if thread == collecting_thread:
        return None
    cdef PyObject* own = borrowed_cell()
    if own != NULL and is_only_in_this_context(own):
        earlier = (<FlightCell>own).flight
        (<FlightCell>own).flight = flight
        return earlier
    cdef FlightCell cell = FlightCell.__new__(FlightCell)
    cell.flight = flight
    PyContextVar_Set(FLIGHT_CELL, cell)
    return None
