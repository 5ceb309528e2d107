# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: auto_pickle=False, initializedcheck=False
# cython: binding=False, embedsignature=True, embedsignature.format=clinic
"""The compiled part of wcache: one module, so that the C compiler can inline across its files."""

import os
import sys
import time
from types import GenericAlias

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_Check, PyBytes_GET_SIZE
from cpython.float cimport PyFloat_CheckExact
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_Check
from cpython.number cimport PyIndex_Check
from cpython.object cimport (
    Py_EQ, Py_TYPE, PyObject, PyObject_RichCompareBool, PyTypeObject, inquiry, traverseproc,
    visitproc,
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
from libc.string cimport strcmp, strlen

cdef object MONOTONIC = time.monotonic
# No value has a type from a module that nobody has imported, so we need not import it either.
cdef dict MODULES = sys.modules

# Each file uses only those above it. docs/architecture.md follows a request through them.

# The engine: numbers only.
include "engine/tuning.pxi"
include "engine/structures/base.pxi"
include "engine/structures/index.pxi"
include "engine/structures/heap.pxi"
include "engine/structures/intervals.pxi"
include "engine/structures/level_tree.pxi"
include "engine/structures/time_tree.pxi"
include "engine/prediction/features.pxi"
include "engine/prediction/history.pxi"
include "engine/prediction/forest.pxi"
include "engine/prediction/learner.pxi"
include "engine/prediction/training.pxi"
include "engine/prediction/costs.pxi"
include "engine/prediction/lifetimes.pxi"
include "engine/prediction/scans.pxi"
include "engine/ranking/node.pxi"
include "engine/ranking/ranks.pxi"
include "engine/ranking/ages.pxi"
include "engine/ranking/weight_class.pxi"
include "engine/ranking/pool.pxi"
include "engine/ranking/ageing.pxi"
include "engine/ranking/cursor.pxi"
include "engine/ranking/ranker.pxi"
include "engine/policies/holdings.pxi"
include "engine/policies/class_heaps.pxi"
include "engine/policies/strategy.pxi"
include "engine/policies/referee.pxi"
include "engine/policies/paper/paper_split.pxi"
include "engine/policies/paper/water_filling.pxi"
include "engine/policies/paper/fractional.pxi"
include "engine/policies/paper/primal_dual.pxi"
include "engine/policies/price_split.pxi"
include "engine/policies/trustful.pxi"
include "engine/policies/greedy_dual.pxi"
include "engine/policies/registry.pxi"
include "engine/policies/policy.pxi"
include "engine/hit_queue.pxi"
include "engine/engine.pxi"
include "engine/inspection.pxi"

# The mapping: the user's objects.
include "mapping/fingerprint.pxi"
include "mapping/timer.pxi"
include "mapping/notes.pxi"
include "mapping/numbers.pxi"
include "mapping/misses.pxi"
include "mapping/table.pxi"
include "mapping/contents.pxi"
include "mapping/operations.pxi"
include "mapping/overrides.pxi"
include "mapping/core.pxi"
include "mapping/snapshot.pxi"
