# cython: language_level=3, auto_pickle=False
"""The work that `reclaim.auto` does for each call and each object. door.pyi describes its names."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_AsUnsignedLongLongMask
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF, Py_XINCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from cpython.weakref cimport PyWeakref_NewRef
from libc.stdint cimport int32_t, uint32_t, uint64_t, uintptr_t

from time import monotonic

import _cffi_backend

from reclaim._core.native import NOW, destroy_now, is_waiting, submit_batches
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
    """
    PyObject* current_frame()
    PyObject* frame_back(PyObject* frame)
    PyObject* frame_code(PyObject* frame)
    int frame_offset(PyObject* frame)

cdef enum:
    MOST_PARAMETERS = 32
    MOST_FRAMES = 16
    VK_ERROR_DEVICE_LOST = -4

cdef type CData = _cffi_backend.FFI.CData
cdef object new_cdata = _cffi_backend.newp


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


include "auto/sites.pxi"
include "auto/spent.pxi"
include "auto/nodes.pxi"
include "auto/objects.pxi"
include "auto/scan.pxi"
include "auto/doors.pxi"
include "auto/lifetimes.pxi"
include "auto/descriptors.pxi"
include "auto/submits.pxi"
