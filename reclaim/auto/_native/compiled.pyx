# cython: language_level=3, auto_pickle=False
"""The work that `reclaim.auto` does for each call and each object.

compiled.pyi describes the names that the Python half uses, and the methods that it must supply.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_AsUnsignedLongLongMask
from cpython.object cimport PyObject
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.ref cimport Py_INCREF, Py_XDECREF, Py_XINCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from cpython.weakref cimport PyWeakref_NewRef
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t, uintptr_t

import bisect
import collections
import time

import _cffi_backend

import reclaim._internal_api as api
from reclaim._errors import AlreadyRetiredError, ClosedError, ReclaimError
from reclaim._kinds import Kind

cdef extern from "bind/objects.h":
    ctypedef struct CDataHead:
        PyObject* ctype
        char* data

cdef extern from *:
    """
    #define current_frame() ((PyObject *)PyEval_GetFrame())
    #define frame_back(frame) ((PyObject *)PyFrame_GetBack((PyFrameObject *)(frame)))
    #define frame_code(frame) ((PyObject *)PyFrame_GetCode((PyFrameObject *)(frame)))
    #define frame_offset(frame) PyFrame_GetLasti((PyFrameObject *)(frame))

    static inline int may_have_weak_references(PyObject *object) {
        Py_ssize_t offset = Py_TYPE(object)->tp_weaklistoffset;
        return offset < 0 || (offset > 0 && *(PyObject **)((char *)object + offset) != NULL);
    }

    /* Python 3.11 may collect garbage at any allocation, and a finalizer may then call
     * Vulkan in the middle of a change of the graph. Later versions do so only in Python code. */
    #if PY_VERSION_HEX < 0x030C0000
    #define pause_gc() PyGC_Disable()
    #define resume_gc(was_enabled) ((was_enabled) ? (void)PyGC_Enable() : (void)0)
    #else
    #define pause_gc() 0
    #define resume_gc(was_enabled) ((void)(was_enabled))
    #endif
    """
    PyObject* current_frame()
    PyObject* frame_back(PyObject* frame)
    PyObject* frame_code(PyObject* frame)
    int frame_offset(PyObject* frame)
    bint may_have_weak_references(object value)
    bint pause_gc()
    void resume_gc(bint was_enabled)

cdef enum:
    MOST_PARAMETERS = 32
    MOST_FRAMES = 16
    VK_SUCCESS = 0
    VK_ERROR_DEVICE_LOST = -4

# Held in C variables, since a global of the module is looked up by its name at each use.
cdef object bisect_left = bisect.bisect_left, monotonic = time.monotonic
cdef object perf_counter = time.perf_counter, OrderedDict = collections.OrderedDict
cdef object NOW = api.NOW, this_thread = api.this_thread, submit_batches = api.submit_batches
cdef object destroy_now = api.destroy_now, is_waiting = api.is_waiting

cdef type CData = _cffi_backend.FFI.CData
cdef object new_cdata = _cffi_backend.newp

# The objects behind dispatchable handles, by the handle's value.
cdef dict DEVICES = {}, QUEUES = {}, COMMAND_BUFFERS = {}
devices, queues = DEVICES, QUEUES

# Without a GIL, a critical section on this object stands in for one, for all of auto's tables. Like
# the GIL, and unlike a lock, it is given up while its thread blocks or is inside the driver.
cdef object TABLES = object()


def with_tables(function, *args):
    with cython.critical_section(TABLES):
        return function(*args)


cpdef uint64_t address(object value) except? 1:
    """The value of a handle or pointer in C form, or where a struct or bytes object lies."""
    if isinstance(value, CData):
        return <uintptr_t>(<CDataHead*><PyObject*>value).data
    if type(value) is bytes:
        return <uintptr_t><char*>value
    return PyLong_AsUnsignedLongLongMask(value) if type(value) is int else 0


cdef inline bint has_type(object value, object ctype) noexcept:
    return isinstance(value, CData) and (<CDataHead*><PyObject*>value).ctype == <PyObject*>ctype


cdef uint64_t ticks = 0


cpdef uint64_t tick() noexcept:
    """A number that only rises, to tell which of two events came first."""
    global ticks
    ticks += 1
    return ticks


# Each loop over nodes, records or retained objects adds its rounds here, so that a test can check
# that no call's cost grows with what else exists.
cdef uint64_t visits = 0


cdef inline void visit(Py_ssize_t count) noexcept:
    global visits
    visits += count


def count_visits():
    return visits


# How a call reaches its handler
include "hooks.pxi"
include "scan.pxi"
include "call_sites.pxi"
include "destroyed_handles.pxi"

# What is known of a device
include "graph.pxi"
include "retention.pxi"
include "objects.pxi"
include "device.pxi"
include "reach.pxi"

# Handlers
include "lifetimes.pxi"
include "pools.pxi"
include "recording.pxi"
include "descriptors.pxi"
include "queues.pxi"
include "waits.pxi"
