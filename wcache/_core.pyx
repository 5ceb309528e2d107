# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: auto_pickle=False, initializedcheck=False
# cython: binding=False, embedsignature=True, embedsignature.format=clinic
"""The compiled part of wcache: one module, so that the C compiler can inline across its files."""

import os
import time
from datetime import UTC, date, datetime, timedelta
from enum import Enum
from types import GenericAlias

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_Check, PyBytes_GET_SIZE
from cpython.float cimport PyFloat_CheckExact
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_Check
from cpython.number cimport PyIndex_Check
from cpython.object cimport (
    Py_EQ, PyObject, PyObject_RichCompareBool, PyTypeObject, inquiry, traverseproc, visitproc,
)
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.set cimport PyFrozenSet_CheckExact
from cpython.time cimport monotonic
from cpython.tuple cimport PyTuple_Check, PyTuple_GET_ITEM, PyTuple_GET_SIZE
from cpython.type cimport PyType_Check, PyType_IsSubtype
from cpython.unicode cimport (
    PyUnicode_Check, PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND, PyUnicode_READ,
)
from libc.string cimport strlen

cdef object MONOTONIC = time.monotonic

# The engine: numbers only. Each file uses only those above it.
include "engine/base.pxi"
include "engine/index.pxi"
include "engine/heap.pxi"
include "engine/features.pxi"
include "engine/history.pxi"
include "engine/forest.pxi"
include "engine/learner.pxi"
include "engine/training.pxi"
include "engine/costs.pxi"
include "engine/lifetimes.pxi"
include "engine/node.pxi"
include "engine/level_tree.pxi"
include "engine/time_tree.pxi"
include "engine/ranks.pxi"
include "engine/ages.pxi"
include "engine/intervals.pxi"
include "engine/weight_class.pxi"
include "engine/pool.pxi"
include "engine/ageing.pxi"
include "engine/cursor.pxi"
include "engine/holdings.pxi"
include "engine/class_heaps.pxi"
include "engine/strategy.pxi"
include "engine/referee.pxi"
include "engine/paper_split.pxi"
include "engine/price_split.pxi"
include "engine/trustful.pxi"
include "engine/greedy_dual.pxi"
include "engine/water_filling.pxi"
include "engine/fractional.pxi"
include "engine/primal_dual.pxi"
include "engine/policies.pxi"
include "engine/engine.pxi"
include "engine/inspection.pxi"

# The mapping: the user's objects.
include "mapping/fingerprint.pxi"
include "mapping/timer.pxi"
include "mapping/misses.pxi"
include "mapping/table.pxi"
include "mapping/store.pxi"
include "mapping/numbers.pxi"
include "mapping/settings.pxi"
include "mapping/reader.pxi"
include "mapping/remover.pxi"
include "mapping/core.pxi"
include "mapping/snapshot.pxi"

for _i, _v in {0: 20, 1: 131072, 2: 1, 3: 70, 4: 1000, 5: 0.3, 6: 20, 7: 300, 8: 0, 9: 0, 10: 4, 11: 0.25, 12: 0.15, 13: -0.5, 14: 0.5, 15: 0, 16: 1000, 30: 0.875, 17: 0, 18: 5, 19: 0.125, 20: 1024, 21: 10, 22: 7, 26: 1000, 27: -2, 28: 0.5, 29: 3}.items():
    TUNE[_i] = _v
