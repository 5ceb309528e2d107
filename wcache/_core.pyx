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
include "engine/scans.pxi"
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
include "engine/ranker.pxi"
include "engine/hits.pxi"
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
