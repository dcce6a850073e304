"""What `reclaim check` tests. Each check gets a device of its own, and runs real work on it."""

from collections.abc import Callable
from functools import partial

from reclaim._checks import closing, event_loops, kinds, latency, queues, threads
from reclaim._checks.context import Context
from reclaim._kinds import Kind
from reclaim._workloads import everyday

WITHOUT_VALIDATION = {"latency"}  # Users run without the layer, which would add to the figures.

CHECKS: dict[str, Callable[[Context], None]] = {
    "pipelines and shader modules": partial(kinds.check_shader_kind, Kind.PIPELINE),
    "shader objects": partial(kinds.check_shader_kind, Kind.SHADER_EXT),
    "execution sets": partial(kinds.check_shader_kind, Kind.INDIRECT_EXECUTION_SET_EXT),
    "validation caches": partial(kinds.check_shader_kind, Kind.VALIDATION_CACHE_EXT),
    "buffers and memory": partial(kinds.check_everyday, everyday.copy_buffer),
    "images, views and samplers": partial(kinds.check_everyday, everyday.sample_image),
    "descriptor pools and sets": partial(kinds.check_everyday, everyday.dispatch_with_set),
    "command pools and buffers": partial(kinds.check_everyday, everyday.copy_from_own_pool),
    "query pools": kinds.check_query_pools,
    "events": kinds.check_events,
    "fences": kinds.check_fences,
    "semaphores": partial(kinds.check_everyday, everyday.copy_with_semaphores),
    "mapped memory": kinds.check_mapped_memory,
    "allocators": kinds.check_allocators,
    "every queue family": queues.check_every_queue,
    "blocks on several threads": threads.check_blocks,
    "trio": event_loops.check_trio,
    "asyncio": event_loops.check_asyncio,
    "close": closing.check_close,
    "latency": latency.check_latency,
    # Last, since it is the likeliest to hang, and a hang ends the run.
    "one queue held while others run": queues.check_independence,
}
