# cython: language_level=3, cdivision=True, auto_pickle=False, c_api_binop_methods=False
# cython: embedsignature.format=clinic
"""The ledger: every object between `track` or `retire` and its destroy.

To follow one object, read retire.pxi, then schedule.pxi. The rules of the whole module:

- One lock guards all the books of the process, which also keeps them whole across a fork.
- Under the lock nothing calls Vulkan, takes the GIL, or runs Python code. That rules out making
  a container, since that can start the garbage collector, and dropping a last reference.
  Appending to a list that exists is fine.
- Native code never drops a reference. It releases an Anchor, and `let_go` does the rest.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.number cimport PyIndex_Check, PyNumber_Index
from cpython.object cimport PyObject
from cpython.ref cimport Py_DECREF
from libc.stdint cimport (
    UINT64_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t, uintptr_t
)
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcmp, memcpy
from posix.unistd cimport write

import gc
import os
import weakref
from collections import deque

import _cffi_backend

from reclaim._core import foreign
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

cdef uint64_t NEVER = UINT64_MAX

include "platform.pxi"
include "books.pxi"
include "storage.pxi"
include "line.pxi"
include "metrics.pxi"
include "holds.pxi"
include "schedule.pxi"
include "pools.pxi"
include "counters.pxi"
include "waiters.pxi"
include "finalizers.pxi"
include "arguments.pxi"
include "timelines.pxi"
include "entries.pxi"
include "retire.pxi"
include "hurry.pxi"
include "recordings.pxi"
include "collect.pxi"
include "submit.pxi"
include "shutdown.pxi"
include "survey.pxi"
include "summaries.pxi"


@cython.final
cdef class Ledger:
    """The books of one device, and what the Python layer may ask of them."""

    cdef Books* books
    cdef bint plain_kinds[KIND_SLOTS]  # Which kinds can take the short way through `retire`.
    cdef PyObject* last_allocator  # Borrowed; set only while its anchor owns a reference.
    cdef uint64_t lanes_made
    cdef type entry_type
    cdef type point_type
    cdef set pools
    cdef list submissions  # For each submit under way, the entries that it pins.
    cdef list recordings  # The open ones.
    cdef readonly object lane_names
    cdef readonly object object_names
    cdef public object engine
    cdef public object call_site
    cdef public object on_pool_named

    def __cinit__(
        self, uint64_t device, dict commands, type entry_type, type point_type, *,
        bint background, int max_waiters, double poll_interval, bint thread_safe_allocators,
        size_t trace_events, call_site,
    ):
        cdef Books* books = <Books*>block_new(sizeof(Books), False)
        if books == NULL:
            raise MemoryError
        self.books = books
        self.entry_type = entry_type
        self.point_type = point_type
        self.call_site = call_site
        self.pools = set()
        self.submissions = []
        self.recordings = []
        open_books(books)
        books.device = device
        books.background = books.threads_wanted = background
        books.max_watchers = min(max_waiters, MAX_THREADS - SPARE_THREADS)
        books.poll_interval = <uint64_t>(poll_interval * 1e9)
        books.thread_safe_allocators = thread_safe_allocators
        self.store_commands(commands)
        watch_collections()
        if trace_events:
            books.trace_capacity = trace_events
            books.trace = <TraceEvent*>block_new(trace_events * sizeof(TraceEvent), False)
            self.lane_names = deque(maxlen=trace_events)
            self.object_names = deque(maxlen=trace_events)
        if books.index == NULL or (trace_events and books.trace == NULL):
            raise MemoryError

    cdef int store_commands(self, dict commands) except -1:
        cdef Books* books = self.books
        for slot, kind in enumerate(KINDS):
            books.destroy_commands[slot] = <void*><uintptr_t>commands[kind.commands[0]]
            self.plain_kinds[slot] = (
                books.destroy_commands[slot] != NULL
                and self.call_site is None
                and kind.pool is None
                and slot not in (SWAPCHAIN_KIND, RELEASED_KIND)
            )
        books.create_semaphore = <CreateSemaphore><uintptr_t>commands["vkCreateSemaphore"]
        books.get_counter = <GetCounter><uintptr_t>commands["vkGetSemaphoreCounterValue"]
        books.wait_semaphores = <WaitSemaphores><uintptr_t>commands["vkWaitSemaphores"]
        books.signal_semaphore = <InfoCommand><uintptr_t>commands["vkSignalSemaphore"]
        books.set_name = <InfoCommand><uintptr_t>commands["vkSetDebugUtilsObjectNameEXT"]
        books.get_fence_status = <HandleCommand><uintptr_t>commands["vkGetFenceStatus"]
        books.wait_for_fences = <WaitForFences><uintptr_t>commands["vkWaitForFences"]
        books.queue_submit = <QueueSubmit><uintptr_t>commands["vkQueueSubmit"]
        books.queue_submit2 = <QueueSubmit><uintptr_t>commands["vkQueueSubmit2"]
        return 0

    def __dealloc__(self):
        cdef Books* books = self.books
        if books == NULL:
            return
        lock()
        list_remove(&books.in_process)
        books.paused = True
        dismiss_waiters(books)
        cdef bint in_use = books.running_threads > 0
        unlock()
        if not in_use:  # A thread that never came back from the driver keeps its books.
            join_waiters(books)
            free_books(books)

    def start(self):
        """Start the first waiter now, so that a lack of threads is an error and not a stall."""
        lock()
        cdef int error = start_waiter(self.books)
        unlock()
        if error:
            raise OSError(error, f"cannot start a waiter thread: {os.strerror(error)}")

    @property
    def closed(self):
        return self.books.phase == CLOSED

    @property
    def closing(self):
        return self.books.phase == CLOSING

    @property
    def forked(self):
        return self.books.forked

    @property
    def lost(self):
        lock()
        cdef bint lost = self.books.lost
        unlock()
        return lost

    @property
    def outstanding(self):
        lock()
        cdef uint64_t count = self.books.outstanding
        unlock()
        return count

    @property
    def destroyed(self):
        lock()
        cdef uint64_t count = self.books.destroyed
        unlock()
        return count

    @property
    def pending_bytes(self):
        lock()
        cdef uint64_t size = self.books.pending_bytes
        unlock()
        return size

    @property
    def wanted(self):
        """Whether anything waits for a counter of the device."""
        cdef Books* books = self.books
        lock()
        cdef bint wanted = books.wanted_count > 0 and not (books.paused or books.lost)
        unlock()
        return wanted

    @property
    def busy(self):
        """Whether due objects are being destroyed, or are about to be."""
        lock()
        cdef bint busy = list_first(&self.books.ready) or list_first(&self.books.batches)
        unlock()
        return busy

    @property
    def inside(self):
        lock()
        cdef bint inside = is_inside(self.books)
        unlock()
        return inside

    @property
    def tagged(self):
        """Whether the user has ever tagged something with a point that no Queue gave out."""
        return self.books.tagged

    @property
    def failures(self):
        lock()
        cdef uint64_t count = self.books.failures
        unlock()
        return count

    @property
    def failing(self):
        """Whether the driver keeps failing on a counter that something waits for."""
        lock()
        cdef Link* link = self.books.wanted.next
        while link.item != NULL and not is_failing(<Lane*>link.item):
            link = link.next
        cdef bint failing = link.item != NULL
        unlock()
        return failing

    def failure(self):
        """The last failed driver call, as an error."""
        lock()
        cdef int32_t result = self.books.last_failure
        cdef const char* command = self.books.last_failed_command
        unlock()
        if result == VK_ERROR_DEVICE_LOST:
            return DeviceLostError(
                f"the device is lost, as {command.decode()} showed; close the reclaimer, "
                "then destroy the device"
            )
        if result == NONSENSE_COUNTER:
            return driver_error(command.decode(), None, "it proves nothing, so nothing went early")
        return driver_error(command.decode(), result, "nothing went early, and you can try again")

    def closed_error(self):
        if self.books.forked:
            return ClosedError("this reclaimer belongs to the parent of a forked process")
        return ClosedError("the reclaimer is closed; what you passed is still yours to destroy")

    def check_working(self):
        if self.closed:
            raise self.closed_error()
        if self.lost:
            raise self.failure()

    def ring(self, int topic):
        lock()
        ring(self.books, topic)
        unlock()

    def poll(self):
        """Read every counter that something waits for."""
        cdef Books* books = self.books
        with nogil:
            lock()
            read_wanted(books, next_round(books), True)
            dispatch(books)
            unlock()

    def settle(self):
        """Let other threads leave their last calls, so that the user may destroy a semaphore."""
        cdef uint64_t deadline = clock_ns() + WAIT_SLICE
        with nogil:
            lock()
            while has_lingering_call(self.books) and clock_ns() < deadline:
                unlock()
                sleep_ns(20_000)
                lock()
            unlock()

    def let_go(self, Py_ssize_t most):
        return let_go(self, most)

    def track(self, handle, kind, allocator, pool, holds, size, name, owner, internal=False):
        return track(self, handle, kind, allocator, pool, holds, size, name, owner, internal)

    def check_trackable(self, kind, allocator, holds, size):
        """Raise now what `track` would raise once the object has been made."""
        read_kind(kind)
        read_allocator(self, allocator)
        read_size(size)
        for entry in tracked_entries(self, holds, "held"):
            if entry.retired:
                raise unusable_error(entry, "held")
        if self.closed:
            raise self.closed_error()

    def defer(self, callback, after, size, str name):
        cdef list points = None if after is None else read_points(self, after)
        cdef Entry entry = entry_new(self, 0, CALLBACK, callback)
        entry.name = name
        retire_entries(self, [entry], points, read_size(size), False)

    def counter(self, Source source, handle, str name, bint is_new=False):
        cdef uint64_t value = 0
        if source != HOST:
            value = handle_of_kind(
                self, handle, FENCE_KIND if source == FENCE else SEMAPHORE_KIND, "watched"
            ).value
        return counter_for(self, source, value, name, is_new)

    def pool(self, source):
        if self.closed:
            raise self.closed_error()
        return pool_for(self, source, ANY_KIND)

    def forget_sets(self, PoolEntry pool not None):
        lock()
        if pool.pool.marker.kind == DESCRIPTOR_POOL_KIND and pool.pool.ending == NULL:
            forget_children(self.books, &pool.pool)
            dispatch(self.books)
        unlock()

    def due_pools(self):
        cdef list pools = []
        lock()
        cdef Link* link = self.books.due_pools.next
        while link.item != NULL:
            pools.append(<object>(<Pool*>link.item).entry)
            link = link.next
        unlock()
        return pools

    def create_semaphore(self):
        cdef SemaphoreTypeCreateInfo timeline = SemaphoreTypeCreateInfo(
            SEMAPHORE_TYPE_CREATE_INFO, NULL, True, 0
        )
        cdef SemaphoreCreateInfo info = SemaphoreCreateInfo(SEMAPHORE_CREATE_INFO, &timeline, 0)
        cdef Books* books = self.books
        cdef uint64_t semaphore = 0
        cdef int32_t result
        if not self.enter_driver():
            self.check_working()
        with nogil:
            result = books.create_semaphore(books.device, &info, NULL, &semaphore)
        self.leave_driver(result, "vkCreateSemaphore")
        if result != VK_SUCCESS:
            raise driver_error("vkCreateSemaphore", result, "no timeline was made")
        return semaphore

    def set_name(self, Entry entry not None, bytes name not None):
        """Name a live object for debuggers. A failure costs only the name."""
        cdef ObjectNameInfo info = ObjectNameInfo(
            OBJECT_NAME_INFO, NULL, entry.kind, entry.life.record.handle, name
        )
        cdef Books* books = self.books
        cdef int32_t result
        if books.set_name != NULL and self.enter_driver():
            with nogil:
                result = books.set_name(books.device, &info)
            self.leave_driver(result, "vkSetDebugUtilsObjectNameEXT")

    cdef bint enter_driver(self) noexcept:
        lock()
        cdef bint allowed = self.books.phase != CLOSED and not self.books.lost
        self.books.calls += allowed
        unlock()
        return allowed

    cdef void leave_driver(self, int32_t result, const char* command) noexcept:
        lock()
        self.books.calls -= 1
        if result == VK_ERROR_DEVICE_LOST:
            note_result(self.books, result, command)
        unlock()


cdef void open_books(Books* books) noexcept nogil:
    cdef Link* lists[13]
    lists[:] = [
        &books.chunks, &books.roomy_chunks, &books.lives, &books.lanes, &books.ready,
        &books.wanted, &books.due_pools, &books.batches, &books.listeners, &books.countdowns,
        &books.unwatched, &books.now.expectations, &books.owner.expectations,
    ]
    for position in range(13):
        list_init(lists[position])
    books.now.completed = books.owner.completed = UINT64_MAX
    books.now.anchor.users = books.owner.anchor.users = 1  # No Python object stands behind them.
    books.owner.line.ignores_values = True
    index_resize(books, SMALLEST_INDEX)
    condition_init(&books.work)
    lock()
    list_append(&all_books, &books.in_process, books)
    unlock()


cdef void free_books(Books* books) noexcept nogil:
    while list_first(&books.chunks) != NULL:
        chunk_free(<Chunk*>list_first(&books.chunks))
    books.now.line.heap_count = 0
    heap_resize(&books.now.line, 0)
    block_free(books.index, books.index_size * sizeof(Record*))
    block_free(books.trace, books.trace_capacity * sizeof(TraceEvent))
    block_free(books, sizeof(Books))
