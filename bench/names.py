"""The names of rows. They are keys of the stored format, so a change needs a new version."""

THREADS = "Reclaimer, background on"
COLLECT = "Reclaimer, background off"
TRIO_THREADS = "open_reclaimer, background on"
TRIO_POLLING = "open_reclaimer, background off"
FOUR_WAYS = (THREADS, COLLECT, TRIO_THREADS, TRIO_POLLING)

POINT_PER_CALL = f"{COLLECT}, a new point each call"
MANY = f"{COLLECT}, retire_many"
BUDGETED = f"{COLLECT}, with a budget"

WAIT_IDLE = "vkDeviceWaitIdle, then destroy"
DEQUE = "deque, polled"
DEQUE_GC = "deque, polled, garbage collector on"
DEQUE_RAW = "deque, polled, raw cffi pointer"
DEQUE_BUDGETED = "deque, polled, with a budget"
DEQUE_THREAD = "deque, Python thread"
C_LOOP = "bare C loop"
C_WAITER = "bare C waiter"

APPEND, TRACK, DEFER = "deque.append", "track", "defer"
IDLE_COLLECT = "collect(), nothing pending"
IDLE_COLLECT_THREADS = "collect(), nothing pending, background on"
EARLY_COLLECT = "collect(), nothing due"
BARE_LIFE = "the binding's create and destroy"
MANAGED_LIFE = "create, retire, and a collect per 100"
MANAGED_LIFE_ALONE = "create, retire and collect"

LOOPS = "trio", "asyncio"
POINT_WAIT, BARE_PIPE = "point.wait", "a bare pipe"
CROWD_WAITS = POINT_WAIT, "wait_destroyed", "drain", "reserve"

ONE_POINT, IN_ORDER, SHUFFLED = "one point", "in order", "shuffled"
NOTHING_PENDING, STALLED = "nothing pending", "4 stalled timelines"
NO_DIAGNOSIS, EXPLAIN, STATISTICS = "no call", "explain()", "statistics()"
AUTO_SUBMIT = "vkQueueSubmit"
AUTO_CASES = {
    "bind_pipeline": "vkCmdBindPipeline",
    "bind_vertex_buffers": "vkCmdBindVertexBuffers",
    "bind_descriptor_sets": "vkCmdBindDescriptorSets",
    "barrier": "vkCmdPipelineBarrier",
    "update_descriptors": "vkUpdateDescriptorSets",
    "create_and_destroy": "vkCreateBuffer and vkDestroyBuffer",
    "destroy": "vkDestroyBuffer, queue idle",
    "destroy_in_flight": "vkDestroyBuffer, work in flight",
    "submit": AUTO_SUBMIT,
    "frame": "a frame of 1,000 draws",
}
FENCE_WAIT = "a fence"
DISPATCH_WAITS = "vkQueueWaitIdle", FENCE_WAIT
ONLY_IMPORT = "import vulkan"
OUTSIDE_LIBRARIES, ARRAYS = ("vulpy", "numba-vulkan"), ("host", "device")
PLAIN_UPLOADS, AUTO_UPLOADS = "the binding", "reclaim.auto"
SKIPPING_UPLOADS = "reclaim.auto, skip_idle_waits"

BLOCK_JOB, MANAGED_JOB = "queue.commands()", "queue.submit(uses=)"
BARE_JOB, RAW_JOB = "by hand, on the binding", "by hand, on raw cffi with ready-made structs"
IN_FLIGHT = "in flight"
BLOCK_STATES, BLOCK_COUNTS = (IN_FLIGHT, "open"), (100, 1000)


def beside_blocks(count: int, state: str) -> str:
    return f"{count:,} blocks {state}"


def sized(order: str, count: int) -> str:
    return f"{count:,} {order}"


def on_loop(call: str, loop: str) -> str:
    return f"{call}, {loop}"


def with_arrays(library: str, arrays: str) -> str:
    return f"{library}, {arrays} arrays"


def idling(way: str, state: str) -> str:
    return f"{way}, {state}"
