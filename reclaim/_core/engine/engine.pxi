# The engine keeps every Vulkan object of one device from its `track` or `retire` until its destroy.
#
# A point is a value on a timeline. It is reached once the timeline's counter has been read at that
# value or a higher one. Each timeline has a Lane, which holds the highest value read so far and a
# queue of the objects that wait for a value. An object whose points are all reached is due.
#
# Each object is a Record. A bare record is just one handle that waits for one point. A Tracked
# record can also have further points (its uses), other objects that keep it alive (its holders, see
# holds.pxi), uses by the host (its pins, see pins.pxi) and a pool.
#
# `retire` puts a record in the queue of its lane (retire.pxi). Once the counter has been read at
# its value (lanes.pxi), one of the engine's own threads (a waiter, see waiters.pxi) or `collect`
# takes it out and decides its next step (schedule.pxi). If nothing else keeps it, it joins a batch,
# and that thread calls vkDestroy* for the batch without the lock. These are a record's states:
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
#            +-------> WITH_POOL ---------------------+   its pool is retired too
#            +-------> IN_POOL_QUEUE -----+           |   until a caller may use its pool
#            +--> IN_COLLECT_QUEUE        |           |   a callback, or a destroy for `collect`
#            v        |                   v           v
#          TAKEN <----+                 DYING -----> GONE
#            |                            ^
#            +----------------------------+
#
# A callback goes from the collect queue straight to DYING.
#
# The rules:
#
# - One lock guards all engines of the process, so a fork can catch none of them half updated.
# - A function named `engine_*` is an entry point, and takes the lock. The others need it held,
#   unless they say otherwise.
# - Everything here is `nogil`, so no Python code can run under the lock. No Vulkan call is made
#   under it either.
# - The engine keeps Python objects alive by a PyRef. It never drops a reference: it lists the PyRef
#   as released, and the code in bind/ drops it later.
# - Nothing relies on the GIL. So an entry point that returns a Python object takes a new reference
#   to it while it still holds the lock.
# - If there is no memory to record a use or a hold, the object gets a pin that is never removed.
#   The result is a leak, which is reported, and never an early destroy.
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
