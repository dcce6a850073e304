# The engine: it knows every object between `track` or `retire` and its destroy.
#
# An object is a Record. A bare record is one handle that waits for one point. A Tracked record
# also has uses, holders or a pool. Each timeline has a Lane: the highest value read from its
# counter, and a queue of the records that wait for it.
#
# `retire` puts a record in the queue of its lane (retire.pxi). When a read of the counter shows its
# value (lanes.pxi), a waiter thread or `collect` takes it out and judges it (schedule.pxi). If
# nothing else keeps it, it joins a batch, which is destroyed without the lock.
#
#   FRESH --track--> LIVE
#     |               |
#     +----retire-----+
#            |
#            v     has another point
#          QUEUED <------+ <-------------------------+
#            |           |                           |
#            | its point is reached                  | its last holder or pin has gone
#            +-----------+--> PARKED ----------------+
#            +-------> IN_COLLECT_QUEUE --+   a callback, or another destroy that `collect` makes
#            +-------> IN_POOL_QUEUE -----+   waits for a caller that has its pool to itself
#            +-------> WITH_POOL ---------|-----------+   its pool is retired too
#            v                            v           v
#          TAKEN ---------------------> DYING -----> GONE
#
# The rules:
#
# - One lock guards all engines of the process, which also keeps them whole across a fork.
# - A function named `engine_*` is an entry point, and takes the lock. The others need it held.
# - Everything here is `nogil`, so no Python code can run under the lock. No Vulkan call is made
#   under it either.
# - The engine keeps Python objects alive by a PyRef. It never drops a reference: it lists the PyRef
#   as released, and the binding layer drops it later.
# - Nothing counts on the GIL. An object leaves the lock only with a reference of its own.
# - Where memory runs out, an object is pinned for good: a reported leak, never an early destroy.
# - `invariant` is checked in the sanitizer builds, which also have tiny batches and chunks.

from cpython.object cimport PyObject
from libc.stdint cimport (
    UINT64_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t, uintptr_t
)
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memcpy, memmove, memset

include "platform.pxi"
include "vulkan.pxi"
include "types.pxi"
include "containers.pxi"
include "point_sets.pxi"
include "queues.pxi"
include "storage.pxi"
include "lifecycle.pxi"
include "notifiers.pxi"
include "waits.pxi"
include "wait_lines.pxi"
include "reservations.pxi"
include "track.pxi"
include "retire.pxi"
include "schedule.pxi"
include "lanes.pxi"
include "confirm.pxi"
include "holds.pxi"
include "held_bytes.pxi"
include "pools.pxi"
include "pins.pxi"
include "recordings.pxi"
include "command_pools.pxi"
include "unrecorded.pxi"
include "outboxes.pxi"
include "timelines.pxi"
include "waiters.pxi"
include "collect.pxi"
include "watermarks.pxi"
include "stuck.pxi"
include "submit.pxi"
include "close.pxi"
include "metrics.pxi"
include "inspect.pxi"
