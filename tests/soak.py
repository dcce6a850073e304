"""Stress a reclaimer from 8 threads, and check every real destroy against the real counters.

python tests/soak.py --objects 10000000 --no-validation
python tests/soak.py --queues
"""

import argparse
import collections
import concurrent.futures
import ctypes
import dataclasses
import functools
import os
import platform
import random
import sys
import sysconfig
import threading
import time
import unittest.mock

import vulkan as vk

from reclaim import NOW, Config, Kind, Reclaimer
from reclaim._workloads.device import MultiQueueDevice
from reclaim.testing import CallSpy, HeadlessDevice

import drivers
from support import WINDOWS, address, host_memory_type, preferred_device, resident_bytes

THREADS = 8
MAX_BATCH = 200
MAX_BACKLOG = 20_000
PATIENCE = 60.0
EXAMPLES_KEPT = 5
LONGEST_DELAYS = 0, 0.002, 0, 0.0005, 0.004  # Of a batch on each of the five queues, in seconds.
M_ARENA_MAX = -8  # From glibc's malloc.h.

# A sanitizer keeps freed memory and its own history, so the process grows whatever we do.
SANITIZED = "ASAN_OPTIONS" in os.environ or "TSAN_OPTIONS" in os.environ


class Lane:
    """A timeline, and its true value as learnt without the reclaimer."""

    def __init__(self, gpu, timeline):
        self.gpu = gpu
        self.timeline = timeline
        self.semaphore = timeline.semaphore
        self.last = 0  # The highest value that has been signalled or submitted.
        self._seen = 0

    def has_reached(self, value):
        if value <= self._seen:
            return True
        now = self.last if self.semaphore is None else self.gpu.counter(self.semaphore)
        self._seen = now  # A race may lower it, which only costs another read.
        return value <= now

    def advance_on_host(self):
        self.last += 1
        if self.semaphore is None:
            self.timeline.signal(self.last)
        else:
            self.gpu.signal(self.semaphore, self.last)


class QueueLane(Lane):
    def __init__(self, gpu, reclaimer, handle, family):
        self.handle, self.family = handle, family
        self.queue = reclaimer.queue(handle, family=family)
        flags = vk.vkGetPhysicalDeviceQueueFamilyProperties(gpu.physical_device)[family].queueFlags
        self.has_events = bool(flags & (vk.VK_QUEUE_GRAPHICS_BIT | vk.VK_QUEUE_COMPUTE_BIT))
        super().__init__(gpu, self.queue.timeline)


class HostUse:
    """A recording or a view, as an entry of `Life.needs`. It is "reached" once it has ended."""

    is_over = False

    def has_reached(self, _value):
        return self.is_over


class View:
    def __init__(self, view, reading):
        self.view, self.reading = view, reading

    def __del__(self):
        self.reading.is_over = True  # Python drops `view` only after this.


class Life:
    """What an object must outlive: (lane, value) pairs, and the life of its holder."""

    __slots__ = ("ended", "holder", "needs")

    def __init__(self, needs, holder=None):
        self.needs = needs
        self.holder = holder
        self.ended = False


class Oracle:
    """Knows only the objects that are alive, so its memory is bounded by the backlog."""

    def __init__(self):
        self.alive = {}
        self.faults = collections.Counter()
        self.examples = []
        self._lock = threading.Lock()

    def on_destroy(self, call):
        for handle in call.handles:
            self.end((call.command, handle))

    def end(self, key):
        life = self.alive.pop(key, None)
        if life is None:
            self.fault("twice", key)
            return
        life.ended = True
        if life.holder is not None and not life.holder.ended:
            self.fault("early", key)
        for lane, value in life.needs:
            if not lane.has_reached(value):
                self.fault("early", key)

    def fault(self, what, key):
        with self._lock:
            self.faults[what] += 1
            if len(self.examples) < EXAMPLES_KEPT:
                self.examples.append(f"{what}: {key[0]} {key[1]:#x}")


class Rig:
    """What the threads share."""

    def __init__(self, gpu, reclaimer, oracle, progress):
        self.gpu, self.reclaimer, self.oracle, self.progress = gpu, reclaimer, oracle, progress
        queues = [(gpu.queue, gpu.queue_family)]
        if isinstance(gpu, MultiQueueDevice):
            queues = [(each.handle, each.family) for each in gpu.queues]
        self.queue_lanes = [QueueLane(gpu, reclaimer, *each) for each in queues]
        # Each stays with one queue, since its values must be signalled in order.
        self.submit_lanes = [
            (Lane(gpu, reclaimer.timeline()), self.queue_lanes[index]) for index in (0, -1)
        ]
        self.gate_lanes = [Lane(gpu, reclaimer.timeline()) for _ in range(2)]
        self.host_lanes = [*self.gate_lanes, Lane(gpu, reclaimer.host_timeline())]
        # Recording a use at this point prevents the unrecorded-use warning for submits outside
        # blocks.
        self.reached = self.queue_lanes[0].queue.last
        self.memory_type = host_memory_type(gpu)
        self.shared = collections.deque()  # Events that any thread may record, or replace.
        self.stop_workers = threading.Event()
        self.stop_gates = threading.Event()

    def open_gates(self, seed):
        chance = random.Random(seed)
        while not self.stop_gates.wait(chance.uniform(0, 0.002)):
            for lane in chance.sample(self.host_lanes, 2):
                lane.advance_on_host()


class Worker:
    def __init__(self, rig, seed, quota):
        self.rig, self.reclaimer, self.alive = rig, rig.reclaimer, rig.oracle.alive
        self.chance = random.Random(seed)
        self.quota = quota
        self.made = 0
        self.submissions = collections.Counter()  # By queue.
        self.views = collections.deque(maxlen=8)
        self.device = rig.gpu.device
        self.buffer_info = vk.VkBufferCreateInfo(size=64, usage=vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT)

    def run(self):
        self.pool_lane = self.chance.choice([x for x in self.rig.queue_lanes if x.has_events])
        pool_info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=self.pool_lane.family)
        self.pool = self.reclaimer.create(vk.vkCreateCommandPool, pool_info)
        self.reclaimer.pool(self.pool)
        steps = [self.retire_each, self.retire_together, self.track_and_use, self.hold_in_a_chain]
        while self.made < self.quota and not self.rig.stop_workers.is_set():
            made_before = self.made
            count = min(self.chance.randint(1, MAX_BATCH), self.quota - self.made)
            self.chance.choice(steps)(self.create_buffers(count))
            if self.made + 2 <= self.quota and self.chance.random() < 0.25:
                self.record_and_submit()
            if self.made + 2 <= self.quota and self.chance.random() < 0.5:
                self.replace_shared_event()
                self.record_in_a_block()
                self.read_through_a_view()
            self.rig.progress.add(self.made - made_before, backlog=len(self.alive))
            if self.chance.random() < 0.25:
                self.defer()
                self.reclaimer.collect(self.chance.choice([None, 0.0001]))
            if len(self.alive) > MAX_BACKLOG or self.chance.random() < 0.01:
                self.reclaimer.drain_sync(PATIENCE)
        self.views.clear()
        self.reclaimer.drain_sync(PATIENCE)  # Or the pool would take its children without a free.
        self.pool.retire()

    def create_buffers(self, count):
        buffers = vk.ffi.new("VkBuffer[]", count)
        create, info = vk.lib.vkCreateBuffer, vk.ffi.addressof(self.buffer_info)
        for index in range(count):
            if result := create(self.device, info, vk.ffi.NULL, buffers + index):
                raise vk.exception_codes[result]
        self.made += count
        return buffers

    def expect(self, buffers, lives):
        handles = vk.ffi.unpack(vk.ffi.cast("uint64_t *", buffers), len(buffers))
        for handle, life in zip(handles, lives, strict=True):
            self.alive["vkDestroyBuffer", handle] = life

    def pick_needs(self):
        return [self.pick_need() for _ in range(self.chance.choice([0, 1, 1, 1, 2, 3]))]

    def pick_need(self):
        rig, roll = self.rig, self.chance.random()
        if roll < 0.7:  # Values come in any order, and some are reached already.
            lane = self.chance.choice(rig.host_lanes)
            return lane, max(1, lane.last + self.chance.randint(-1, 6))
        if roll < 0.85:
            return self.submit(self.chance.choice(rig.queue_lanes), [])
        lane, target = self.chance.choice(rig.submit_lanes)
        with target.queue.lock:
            lane.last += 1
            rig.gpu._submit_to(target.handle, signal=(lane.semaphore, lane.last))
            self.submissions[target] += 1
            return lane, lane.last

    def submit(self, target, command_buffers):
        return self.submit_with(target, functools.partial(target.queue.submit, command_buffers))

    def submit_with(self, target, submit):
        lane = self.chance.choice(self.rig.gate_lanes)
        gates = [lane.timeline.at(lane.last + self.chance.randint(1, 3))]
        after = gates[: self.chance.randint(0, 1)]
        other = self.chance.choice(self.rig.queue_lanes)
        if other is not target and self.chance.random() < 0.2:
            after.append(other.queue.last)
        done = submit(after=after)
        self.submissions[target] += 1
        return target, done.value

    def retire_each(self, buffers):
        choices = [self.pick_needs() for _ in range(3)]
        choices = [(Life(needs), points(needs)) for needs in choices]
        picked = self.chance.choices(choices, k=len(buffers))
        self.expect(buffers, (life for life, _ in picked))
        for buffer, (_, after) in zip(buffers, picked, strict=True):
            self.reclaimer.retire(buffer, after)

    def retire_together(self, buffers):
        needs = self.pick_needs()
        self.expect(buffers, [Life(needs)] * len(buffers))
        self.reclaimer.retire_many(buffers, points(needs))

    def track_and_use(self, buffers):
        used, given = self.pick_need(), self.pick_needs()
        self.expect(buffers, [Life([used, *given])] * len(buffers))
        use, after = points([used]), points(given)
        for buffer in buffers:
            resource = self.reclaimer.track(buffer)
            resource.use(use)
            resource.retire(after)

    def hold_in_a_chain(self, buffers):
        needs = self.pick_needs()
        lives, chain = [Life(needs)], [self.reclaimer.track(buffers[0])]
        for buffer in buffers[1 : len(buffers)]:
            lives.append(Life((), holder=lives[-1]))
            chain.append(self.reclaimer.track(buffer))
            chain[-2].hold(chain[-1])
        self.expect(buffers, lives)
        for held in chain[1:]:
            held.retire()
        chain[0].retire(points(needs))

    def record_and_submit(self):
        """Work that the validation layer can see: a command buffer that sets an event."""
        event = self.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo())
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool.handle, commandBufferCount=1)
        handle = vk.vkAllocateCommandBuffers(self.device, info)[0]
        commands = self.reclaimer.track(handle, pool=self.pool, holds=[event])
        vk.vkBeginCommandBuffer(handle, vk.VkCommandBufferBeginInfo())
        vk.vkCmdSetEvent(handle, event.handle, vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT)
        vk.vkEndCommandBuffer(handle)
        self.made += 2

        life = Life([])
        self.alive["vkFreeCommandBuffers", address(handle)] = life
        self.alive["vkDestroyEvent", address(event.handle)] = Life(life.needs)
        event.retire()
        life.needs.append(self.submit(self.pool_lane, [commands]))
        commands.retire()

    def replace_shared_event(self):
        event, life = self.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo()), Life([])
        self.alive["vkDestroyEvent", address(event.handle)] = life
        self.made += 1
        event.use(self.rig.reached)
        self.rig.shared.append((event, life))
        if len(self.rig.shared) > THREADS:
            self.rig.shared.popleft()[0].retire()

    def record_in_a_block(self):
        """Use the event that is the next to be retired, and tell the reclaimer nothing of that."""
        target = self.chance.choice(self.rig.queue_lanes)
        with target.queue.commands() as cmd:
            event, life = self.rig.shared[0]
            life.needs.append((recording := HostUse(), None))
            time.sleep(0)  # Lets the other threads run.
            if target.has_events:  # The oracle holds the reclaimer to the rule either way.
                vk.vkCmdSetEvent(cmd.handle, event.handle, vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT)
            if self.chance.random() < 0.8:
                life.needs.append(self.submit_with(target, cmd.submit))
            recording.is_over = True

    def read_through_a_view(self):
        """The view lasts until eight newer ones have pushed it out."""
        info = vk.VkMemoryAllocateInfo(allocationSize=64, memoryTypeIndex=self.rig.memory_type)
        with self.reclaimer.create(vk.vkAllocateMemory, info) as memory:
            reading = HostUse()
            memory.use(self.rig.reached)
            self.alive["vkFreeMemory", address(memory.handle)] = Life([(reading, None)])
            self.views.append(View(memory.map(), reading))
        self.made += 1
        self.views[0].view[0] = 1

    def defer(self):
        needs = self.pick_needs()
        life = Life(needs)
        key = "callback", id(life)
        self.alive[key] = life
        self.reclaimer.defer(lambda: self.rig.oracle.end(key), points(needs))


def points(needs):
    found = [lane.timeline.at(value) for lane, value in needs]
    return found[0] if len(found) == 1 else found or NOW


class Progress:
    """Objects made, the largest backlog, and the peak resident size in each tenth of the run."""

    def __init__(self, goal, has_one_heap):
        self.goal, self.has_one_heap = goal, has_one_heap
        self.made = 0
        self.peak_backlog = 0
        self.peak_sizes = [0] * 10
        self._lock = threading.Lock()

    def add(self, count, backlog):
        size = resident_bytes()
        with self._lock:
            tenth = self.made * 10 // self.goal
            self.peak_sizes[tenth] = max(self.peak_sizes[tenth], size)
            self.peak_backlog = max(self.peak_backlog, backlog)
            self.made += count

    def growth(self):
        """How far the second half rose above the first, in which everything warms up."""
        return max(self.peak_sizes) - max(self.peak_sizes[:5])

    def allowed_growth(self):
        if self.goal < 1_000_000:  # A short run may still be warming up when it ends.
            return 32 * 2**20
        return (8 if self.has_one_heap else 16) * 2**20


@dataclasses.dataclass
class Report:
    device: str
    submissions: list  # By queue.
    seconds: float
    oracle: Oracle
    progress: Progress
    messages: list

    def failures(self):
        counts = {**self.oracle.faults, "validation messages": len(self.messages)}
        if not SANITIZED and self.progress.growth() > self.progress.allowed_growth():
            counts["bytes of growth"] = self.progress.growth()
        return {what: count for what, count in counts.items() if count}

    def __str__(self):
        faults = self.oracle.faults
        sizes = " ".join(f"{peak / 2**20:.0f}" for peak in self.progress.peak_sizes if peak)
        growth = "not judged" if SANITIZED else f"{self.progress.growth() / 2**20:+.1f} MiB"
        lines = [
            f"device       {self.device}",
            f"objects      {self.progress.made:,} in {self.seconds:.1f} s, from {THREADS} threads",
            f"submissions  {' + '.join(f'{count:,}' for count in self.submissions)}",
            f"backlog      {self.progress.peak_backlog:,} at the highest sample",
            f"faults       {faults['early']} early, {faults['twice']} twice, {faults['lost']} lost",
            f"messages     {len(self.messages)}",
            f"memory       {sizes} MiB by tenth of the run; second half {growth}",
            *self.oracle.examples,
            *self.messages[:EXAMPLES_KEPT],
            f"FAILED: {self.failures()}" if self.failures() else "OK",
        ]
        return "\n".join(lines)


def open_device(queues, validation, seed):
    if not queues:
        return HeadlessDevice(validation=validation, device=preferred_device())
    with unittest.mock.patch.dict(os.environ, VK_DRIVER_FILES=str(drivers.manifest("queues"))):
        gpu = MultiQueueDevice(validation=validation, device=0)
    for index, (queue, delay) in enumerate(zip(gpu.queues, LONGEST_DELAYS, strict=True)):
        drivers.slow(queue.handle, delay, seed + index)
    return gpu


def use_one_malloc_arena():
    """Call before any thread starts. Returns whether all threads will then share one heap.

    glibc gives threads arenas of their own, and each keeps the most that it ever held. Their sum
    rises for millions of objects, though the memory in use does not.
    """
    if SANITIZED or platform.libc_ver()[0] != "glibc":
        return False
    is_limited = ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1) == 1
    # Without the GIL, Python has a heap for each thread too.
    return is_limited and not sysconfig.get_config_var("Py_GIL_DISABLED")


def soak(
    objects,
    *,
    seed=0,
    validation=True,
    background=True,
    queues=False,
    has_one_heap=False,
    make_reclaimer=Reclaimer,
):
    oracle, progress, spy = Oracle(), Progress(objects, has_one_heap), CallSpy(record=False)
    for kind in (Kind.BUFFER, Kind.EVENT, Kind.COMMAND_BUFFER, Kind.DEVICE_MEMORY):
        spy.before(kind.commands[0], oracle.on_destroy)
    # Fewer waiters than timelines, so that some are polled.
    config = Config(background=background, max_waiters=4, stall_after=PATIENCE)
    resolver = spy.get_device_proc_addr

    with (
        open_device(queues, validation, seed) as gpu,
        make_reclaimer(gpu.device, config, get_device_proc_addr=resolver) as reclaimer,
        concurrent.futures.ThreadPoolExecutor(THREADS + 1) as threads,
    ):
        rig = Rig(gpu, reclaimer, oracle, progress)
        quotas = [len(range(index, objects, THREADS)) for index in range(THREADS)]
        workers = [Worker(rig, f"{seed} {index}", quota) for index, quota in enumerate(quotas)]
        started = time.monotonic()
        gatekeeper = threads.submit(rig.open_gates, seed)
        running = {threads.submit(worker.run) for worker in workers}
        try:
            for future in concurrent.futures.as_completed(running):
                future.result()
            for event, _ in rig.shared:
                event.retire()
            reclaimer.drain_sync(PATIENCE)
        finally:
            rig.stop_workers.set()  # The gates go on opening until every worker has left.
            concurrent.futures.wait(running)
            rig.stop_gates.set()
        gatekeeper.result()
        seconds = time.monotonic() - started
        for key in list(oracle.alive):  # Before close, which would hide a forgotten object.
            oracle.fault("lost", key)
    spy.restore()

    submissions = [sum(each.submissions[lane] for each in workers) for lane in rig.queue_lanes]
    return Report(gpu.name, submissions, seconds, oracle, progress, gpu.messages)


def main(argv=None, *, has_one_heap=False):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--objects", type=int, default=200_000, metavar="N")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("--no-validation", dest="validation", action="store_false")
    parser.add_argument("--no-background", dest="background", action="store_false")
    parser.add_argument("--queues", action="store_true", help="use the test driver's five queues")
    arguments = parser.parse_args(argv)
    if arguments.queues and WINDOWS:
        parser.error("--queues needs the test driver, which is POSIX only")
    if arguments.objects < 1:
        parser.error("--objects must be at least 1")
    report = soak(**vars(arguments), has_one_heap=has_one_heap)
    print(report)
    return 1 if report.failures() else 0


if __name__ == "__main__":
    sys.exit(main(has_one_heap=use_one_malloc_arena()))
