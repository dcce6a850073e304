# cython: language_level=3, cdivision=True, auto_pickle=False, c_api_binop_methods=False
# cython: embedsignature.format=clinic
"""The compiled core: the engine, and the Python objects that stand for its parts.

Start at engine/engine.pxi. The files in bind/ read arguments, call the engine's entry points and
turn their refusals into exceptions. They never take the lock. All of it is one module, so that the
C compiler can inline the whole of `retire`.

Lists of new objects are built by loops: if its list cannot grow, a comprehension of Cython 3.3
frees the item twice.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.number cimport PyIndex_Check, PyNumber_Index
from cpython.pythread cimport PyThread_get_thread_ident
from cpython.ref cimport Py_DECREF
from libc.string cimport memcmp

import gc
import os
import sys
import threading
import weakref
from collections import deque
from contextvars import ContextVar
from functools import partial
from inspect import iscoroutinefunction as is_async
from numbers import Integral

import _cffi_backend

from reclaim import _foreign
from reclaim._arguments import checked_name, checked_seconds
from reclaim._core.allocator import CountingAllocator
from reclaim._errors import (
    AlreadyRetiredError,
    ClosedError,
    DeviceLostError,
    describe,
    driver_error,
    unsupported_error,
)
from reclaim._kinds import Kind

include "engine/engine.pxi"

include "bind/arguments.pxi"
include "bind/engine.pxi"
include "bind/timelines.pxi"
include "bind/recordings.pxi"
include "bind/resources.pxi"
include "bind/creation.pxi"
include "bind/views.pxi"
include "bind/reclaimer.pxi"
include "bind/retire.pxi"
include "bind/callbacks.pxi"
include "bind/pools.pxi"
include "bind/submit.pxi"
include "bind/commands.pxi"
include "bind/frames.pxi"
include "bind/collect.pxi"
include "bind/waits.pxi"
include "bind/inspect.pxi"
include "bind/finalizers.pxi"
include "bind/interrupts.pxi"
