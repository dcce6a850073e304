"""Turns a list of choices into a valid Vulkan program, which logs all that it can observe.

Each step checks its own model of what is in flight, and does nothing if it would be invalid. The
model never looks at a handle's value, so both bindings run the same program.
"""

import dataclasses
import inspect
import random
import threading

import vulkan
from tutorial import FIVE_QUEUES, FOREVER, SIZE, App, Kernel

import drivers

ffi = vulkan.ffi
STORAGE = vulkan.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
EVERYTHING = vulkan.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
COMPUTE = vulkan.VK_PIPELINE_BIND_POINT_COMPUTE
NO_FAMILY = 2**32 - 1  # VK_QUEUE_FAMILY_IGNORED.
TRANSFER_FAMILY = 2
LONGEST_RUN = 30


def as_int(pointer):
    return int(ffi.cast("uintptr_t", pointer))


class Caller:
    """Makes each call by a random way, with each argument in a random shape that the way takes."""

    def __init__(self, vk, device, seed, log):
        self.vk, self.device, self.log = vk, device, log
        self.choose = random.Random(seed).choice

    def __call__(self, name, *args, native=False):
        way = (
            "native" if native else self.choose(["wrapper", "keywords", "lib", "inner", "pointer"])
        )
        wrapped, keep = way in ("wrapper", "keywords"), []
        types = ffi.typeof("PFN_" + name).args
        args = [self.shape(*each, wrapped, keep) for each in zip(args, types, strict=True)]
        try:
            result = self.function(name, way)(*args)
        except (vulkan.VkError, vulkan.VkException) as error:
            result = type(error)
        self.log.append((name, way, "cdata" if isinstance(result, ffi.CData) else result))

    def function(self, name, way):
        if way == "pointer":
            found = self.vk.lib.vkGetDeviceProcAddr(self.device, name.encode())
            return ffi.cast("PFN_" + name, found)
        if way == "keywords":
            function = getattr(self.vk, name)
            names = inspect.signature(function).parameters
            return lambda *args: function(**dict(zip(names, args, strict=True)))
        owners = {"wrapper": self.vk, "lib": self.vk.lib, "inner": self.vk._vulkan.lib}
        return getattr(owners.get(way, vulkan.lib), name)

    def shape(self, value, ctype, wrapped, keep):
        if ctype.kind != "pointer":
            return self.choose([value, value, ffi.cast(ctype, value)])
        if value is None:
            return self.choose([ffi.NULL, *[None, 0] * wrapped])
        if not isinstance(value, list):  # A handle, an out-parameter or template data.
            shapes = [value, ffi.cast(ctype, value), ffi.cast("void *", value)]
            is_handle = ctype.cname.endswith("_T *")
            return self.choose(shapes + [as_int(value)] * wrapped if is_handle else shapes[:2])
        array = ffi.new(ffi.getctype(ctype.item, "[]"), value)
        keep += value, array
        shapes = [value, tuple(value), array, array + 0, ffi.cast("void *", array)]
        if wrapped:
            shapes.append(as_int(array))
            if ctype.item.kind == "pointer":
                shapes += [iter(value), [as_int(each) for each in value]]
            if len(value) == 1 and ctype.item.kind != "primitive":
                shapes.append(value[0] if ctype.item.kind == "struct" else value)
        return self.choose(shapes)


@dataclasses.dataclass(eq=False)
class Thing:
    handle: object
    memory: object = None  # A buffer's.
    slots: list = None  # A set's two buffers. The shader uses the first.
    uses: set = None  # A command buffer's buffers and sets.
    once: bool = False
    family: int = 0  # A command buffer's.


class Program:
    families = (0,)
    hides_gate = False  # From `reclaim.auto`, which skips no wait for work that a gate holds.

    def __init__(self, vk, seed):
        self.vk, self.log = vk, []
        self.app = app = App(vk, (1, 2), features=self.features(), families=self.families)
        app.on_message = lambda _: None
        self.device, self.call = app.device, Caller(vk, app.device, seed, self.log)
        self.kernel = Kernel(app, sets=64, bindings=2)
        self.pools = [app.command_pool(family) for family in sorted({*self.families})]
        timeline = vk.VkSemaphoreTypeCreateInfo(semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE)
        self.gate = self.make("Semaphore", vk.VkSemaphoreCreateInfo(pNext=timeline))
        self.opened = 0
        entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 2, STORAGE, stride=24)
        info = vk.VkDescriptorUpdateTemplateCreateInfo(
            pDescriptorUpdateEntries=[entry], descriptorSetLayout=self.kernel.set_layout
        )
        self.template = self.make("DescriptorUpdateTemplate", info)
        self.buffers, self.sets, self.recorded, self.invalid, self.fences = [], [], [], [], []
        self.busy = set()

    def features(self):
        return self.vk.VkPhysicalDeviceVulkan12Features(timelineSemaphore=True)

    def run(self, steps):
        try:
            for name, *picks in steps:
                getattr(self, name)(*picks)
        finally:
            self.end()
        return self.log, self.app.messages

    def make(self, kind, info, *, native=False):
        out = ffi.new(f"Vk{kind} *")
        name = "vkAllocateMemory" if kind == "DeviceMemory" else "vkCreate" + kind
        self.call(name, self.device, [info], None, out, native=native)
        return out[0]

    def idle(self, things, pick):
        free = [each for each in things if each not in self.busy]
        return free[pick % len(free)] if free else None

    def invalidate(self, thing):
        self.invalid += [each for each in self.recorded if thing in each.uses]
        self.recorded = [each for each in self.recorded if thing not in each.uses]

    # The steps

    def create_buffer(self, a, b):
        vk, native = self.vk, a % 4 == 0
        buffer = self.make("Buffer", self.app.buffer_info(usage=0x23), native=native)
        size = vk.vkGetBufferMemoryRequirements(self.device, buffer).size
        memory = self.make(
            "DeviceMemory", vk.VkMemoryAllocateInfo(allocationSize=size), native=native
        )
        if b % 2:
            self.call("vkBindBufferMemory", self.device, buffer, memory, 0)
        else:
            info = vk.VkBindBufferMemoryInfo(buffer=buffer, memory=memory)
            self.call("vkBindBufferMemory2", self.device, 1, [info])
        vk.vkMapMemory(self.device, memory, 0, SIZE, 0)[:] = bytes([a]) * SIZE
        vk.vkUnmapMemory(self.device, memory)
        self.buffers.append(Thing(buffer, memory))

    def destroy_buffer(self, a, b):
        if buffer := self.idle(self.buffers, a):
            self.log.append(self.app.read(buffer.memory))
            calls = [("vkDestroyBuffer", buffer.handle), ("vkFreeMemory", buffer.memory)]
            for name, handle in calls[:: 1 if b % 2 else -1]:
                self.call(name, self.device, handle, None)
            self.buffers.remove(buffer)
            self.invalidate(buffer)

    def allocate_set(self, a, b):
        if len(self.sets) < 32:
            info = self.vk.VkDescriptorSetAllocateInfo(
                descriptorPool=self.kernel.pool, pSetLayouts=[self.kernel.set_layout]
            )
            out = ffi.new("VkDescriptorSet[1]")
            self.call("vkAllocateDescriptorSets", self.device, [info], out, native=a % 5 == 0)
            self.sets.append(Thing(out[0], slots=[None, None]))
            self.update_set(-1, b)

    def update_set(self, a, b):
        vk, target = self.vk, self.idle(self.sets, a)
        if not (target and self.buffers):
            return
        self.invalidate(target)
        source = self.sets[b % len(self.sets)]
        if b % 3 == 0 and source is not target and {*source.slots} <= {*self.buffers}:
            copy = vk.VkCopyDescriptorSet(
                srcSet=source.handle, dstSet=target.handle, descriptorCount=2
            )
            self.call("vkUpdateDescriptorSets", self.device, 0, None, 1, [copy])
            target.slots = source.slots.copy()
            return
        target.slots = [self.buffers[each % len(self.buffers)] for each in (b, b + 1)]
        infos = [vk.VkDescriptorBufferInfo(each.handle, 0, SIZE) for each in target.slots]
        if b % 2:
            data = ffi.new("VkDescriptorBufferInfo[]", infos)
            name = "vkUpdateDescriptorSetWithTemplate"
            self.call(name, self.device, target.handle, self.template, data)
        else:  # It runs from the first binding into the second.
            write = vk.VkWriteDescriptorSet(
                dstSet=target.handle, descriptorCount=2, descriptorType=STORAGE, pBufferInfo=infos
            )
            self.call("vkUpdateDescriptorSets", self.device, 1, [write], 0, None)

    def free_set(self, a, _):
        if target := self.idle(self.sets, a):
            self.call("vkFreeDescriptorSets", self.device, self.kernel.pool, 1, [target.handle])
            self.sets.remove(target)
            self.invalidate(target)

    def record(self, a, b):
        vk, call = self.vk, self.call
        if commands := self.idle(self.invalid, a):
            self.invalid.remove(commands)
        else:
            family = self.families[(a + b) % len(self.families)]
            pool = self.pools[family]
            info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
            out = ffi.new("VkCommandBuffer[1]")
            call("vkAllocateCommandBuffers", self.device, [info], out, native=a % 5 == 0)
            commands = Thing(out[0], family=family)
        commands.uses, commands.once, handle = set(), bool(b % 2), commands.handle
        call("vkBeginCommandBuffer", handle, [vk.VkCommandBufferBeginInfo(flags=b % 2)])
        needed = 1 if self.app.bears_stale_descriptors() else 2
        usable = [each for each in self.sets if {*each.slots[:needed]} <= {*self.buffers}]
        if usable and a % 4 and commands.family != TRANSFER_FAMILY:
            used = usable[b % len(usable)]
            call("vkCmdBindPipeline", handle, COMPUTE, self.kernel.pipeline)
            layout = self.kernel.layout
            call("vkCmdBindDescriptorSets", handle, COMPUTE, layout, 0, 1, [used.handle], 0, None)
            call("vkCmdDispatch", handle, 1, 1, 1)
            commands.uses = {used, *used.slots}
        elif self.buffers:
            used = self.buffers[b % len(self.buffers)]
            call("vkCmdFillBuffer", handle, used.handle, 0, SIZE, a)
            owners = {"srcQueueFamilyIndex": NO_FAMILY, "dstQueueFamilyIndex": NO_FAMILY}
            barriers = [vk.VkBufferMemoryBarrier(buffer=used.handle, size=SIZE, **owners)]
            stages = EVERYTHING, EVERYTHING
            call("vkCmdPipelineBarrier", handle, *stages, 0, 0, None, 1, barriers, 0, None)
            commands.uses = {used}
        if a % 7 == 6:  # It is given up half-way.
            commands.uses = set()
            self.log.append("left open")
            return
        call("vkEndCommandBuffer", handle)
        self.recorded.append(commands)

    def drop_commands(self, a, b):
        if commands := self.idle(self.recorded + self.invalid, a):
            self.recorded = [each for each in self.recorded if each is not commands]
            self.invalid = [each for each in self.invalid if each is not commands]
            if b % 2:
                self.call("vkResetCommandBuffer", commands.handle, 0)
                self.invalid.append(commands)
            else:
                pool = self.pools[commands.family]
                self.call("vkFreeCommandBuffers", self.device, pool, 1, [commands.handle])

    def submit(self, a, b):
        """Behind the gate, so that it stays in flight until the next wait."""
        vk, commands = self.vk, self.idle(self.recorded, a)
        values = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[self.opened + 1])
        gated = vk.VkSubmitInfo(
            pNext=values, pWaitSemaphores=[self.gate], pWaitDstStageMask=[EVERYTHING]
        )
        work = [vk.VkSubmitInfo(pCommandBuffers=[commands.handle])] if commands else []
        fence = self.make("Fence", vk.VkFenceCreateInfo()) if b % 2 else None
        if self.hides_gate:
            vulkan.vkQueueSubmit(self.app.queue, 1, [gated], None)
            gated = vk.VkSubmitInfo()
        self.call("vkQueueSubmit", self.app.queue, 1 + len(work), [gated, *work], fence)
        if fence:
            self.call("vkGetFenceStatus", self.device, fence)
            self.call("vkWaitForFences", self.device, 1, [fence], 1, 0)
        self.fences.append(fence)
        if commands:
            self.busy |= {commands, *commands.uses}
            if commands.once:
                self.recorded.remove(commands)
                self.invalid.append(commands)

    def wait(self, a, _):
        self.opened += 1
        info = self.vk.VkSemaphoreSignalInfo(semaphore=self.gate, value=self.opened)
        self.call("vkSignalSemaphore", self.device, [info])
        fences = [each for each in self.fences if each]
        if a % 2 and fences and self.fences[-1]:
            self.call("vkWaitForFences", self.device, len(fences), fences, 1, FOREVER)
        elif a % 4:
            self.call("vkQueueWaitIdle", self.app.queue)
        else:
            self.call("vkDeviceWaitIdle", self.device)
        for fence in fences:
            self.call("vkDestroyFence", self.device, fence, None)
        self.busy, self.fences = set(), []

    def end(self):
        self.wait(0, 0)
        while self.buffers:
            self.destroy_buffer(0, 0)
        for pool in self.pools:
            self.call("vkDestroyCommandPool", self.device, pool, None)
        self.call("vkDestroyDescriptorUpdateTemplate", self.device, self.template, None)
        self.call("vkDestroySemaphore", self.device, self.gate, None)
        self.kernel.destroy()
        self.app.close()


class LeaningProgram(Program):
    """Only its idle waits order its submits, and its gate stays shut until `open_gate`."""

    hides_gate = True

    def __init__(self, vk, seed):
        super().__init__(vk, seed)
        self.signalled = self.skipped = 0

    def open_gate(self):
        if self.signalled < self.opened:
            self.signalled = self.opened
            info = vulkan.VkSemaphoreSignalInfo(semaphore=self.gate, value=self.opened)
            vulkan.vkSignalSemaphore(self.device, info)

    def make(self, kind, info, *, native=False):
        # Or nearly every wait would be real.
        return super().make(kind, info, native=native and len(self.buffers) > 3)

    def rewrite_buffer(self, a, b):
        if buffer := self.idle(self.buffers, a):
            mapped = self.vk.vkMapMemory(self.device, buffer.memory, 0, SIZE, 0)
            self.log.append(bytes(mapped))
            mapped[:] = bytes([b]) * SIZE
            self.call("vkUnmapMemory", self.device, buffer.memory)

    def submit(self, a, b):
        commands = self.idle(self.recorded, a)
        if commands and not commands.uses & self.busy:
            super().submit(a, b % 4 == 1)
            if b % 3:
                self.wait(b, 0)

    def wait(self, a, _):
        self.opened += 1
        if self.vk is vulkan:
            self.open_gate()
        self.vk.vkQueueWaitIdle(self.app.queue) if a % 4 else self.vk.vkDeviceWaitIdle(self.device)
        self.skipped += self.signalled < self.opened and bool(self.busy)
        for fence in filter(None, self.fences):
            if a % 2:
                self.call("vkGetFenceStatus", self.device, fence)
            self.call("vkDestroyFence", self.device, fence, None)
        self.busy, self.fences = set(), []


@dataclasses.dataclass(eq=False)
class Batch:
    queue: int
    value: int  # That it signals on its queue's timeline semaphore.
    uses: set
    before: set  # The batches that must finish first.
    hold: object
    fence: object
    binary: object  # A semaphore that it signals, until another batch waits for that.


class SeveralQueuesProgram(Program):
    """Waits for one queue at a time, while the test driver holds the work of the others.

    Only semaphores and the host's waits order the work on a buffer. With `is_skipping`, what an
    idle wait was for stays held until `open_gate`.
    """

    families = FIVE_QUEUES

    def __init__(self, vk, seed, *, is_skipping=False):
        super().__init__(vk, seed)
        self.is_skipping, self.skipped = is_skipping, 0
        kind = vk.VkSemaphoreTypeCreateInfo(semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE)
        info = vk.VkSemaphoreCreateInfo(pNext=kind)
        self.timelines = [self.make("Semaphore", info) for _ in self.families]
        self.submits, self.binaries, self.in_flight = 0, [], []
        self.holds, self.awaited_holds, self.has_hung = [], [], False

    def run(self, steps):
        watchdog = threading.Timer(LONGEST_RUN, self.end_a_hang)
        watchdog.start()
        try:
            return super().run(steps)
        finally:
            watchdog.cancel()
            watchdog.join()

    def end_a_hang(self):
        self.has_hung = True
        self.log.append("a call waited for work that the program had not waited for")
        for hold in self.holds:
            hold.open()

    def open_gate(self):
        while self.awaited_holds:
            self.awaited_holds.pop().open()

    def make(self, kind, info, *, native=False):
        # Or nearly every wait would be real.
        return super().make(kind, info, native=native and len(self.buffers) > 5)

    def submit(self, a, b):
        if commands := self.idle(self.recorded, a):
            queues = [index for index, each in enumerate(self.families) if each == commands.family]
            queue = queues[a // 8 % len(queues)]
            self.send(commands, queue, is_held=b % 3, has_binary=a % 3 == 0, has_fence=b % 5 == 0)
            if commands.once:
                self.recorded.remove(commands)
                self.invalid.append(commands)

    def send(self, commands, queue, *, is_held, has_binary=False, has_fence=False):
        vk, uses = self.vk, {commands, *commands.uses}
        followed = [each for each in self.in_flight if each.uses & uses]
        before = {*followed, *(each for each in self.in_flight if each.queue == queue)}
        before = before.union(*(each.before for each in before))
        waits = {}
        for each in followed:
            if each.binary:
                waits[each.binary], each.binary = 0, None
            else:
                waits[self.timelines[each.queue]] = each.value
        self.submits += 1
        signals, binary, hold = {self.timelines[queue]: self.submits}, None, None
        if has_binary:
            self.binaries.append(binary := self.make("Semaphore", vk.VkSemaphoreCreateInfo()))
            signals[binary] = 0
        # Work with no hold runs at once, and so shows if it was not put behind a skipped wait.
        if is_held and not self.has_hung:
            self.holds.append(hold := drivers.DriverGate(self.app.queues[queue]))
        values = vk.VkTimelineSemaphoreSubmitInfo(
            pWaitSemaphoreValues=[*waits.values()] or None,
            pSignalSemaphoreValues=[*signals.values()],
        )
        info = vk.VkSubmitInfo(
            pNext=values,
            pWaitSemaphores=[*waits] or None,
            pWaitDstStageMask=[EVERYTHING] * len(waits) or None,
            pCommandBuffers=[commands.handle],
            pSignalSemaphores=[*signals],
        )
        fence = self.make("Fence", vk.VkFenceCreateInfo()) if has_fence else None
        self.call("vkQueueSubmit", self.app.queues[queue], 1, [info], fence)
        if fence and hold:
            self.call("vkGetFenceStatus", self.device, fence)
        self.in_flight.append(Batch(queue, self.submits, uses, before, hold, fence, binary))
        self.busy |= uses
        return self.in_flight[-1]

    def wait(self, a, b):
        """For the device, or for one queue: by an idle wait, a fence or a timeline semaphore."""
        if a % 8 == 0:
            self.finish({*self.in_flight}, "vkDeviceWaitIdle", self.device)
            while self.binaries:
                self.call("vkDestroySemaphore", self.device, self.binaries.pop(), None)
        elif self.in_flight:
            batch = self.in_flight[b % len(self.in_flight)]
            if a % 8 == 1:
                semaphores = [self.timelines[batch.queue]]
                info = self.vk.VkSemaphoreWaitInfo(pSemaphores=semaphores, pValues=[batch.value])
                call = "vkWaitSemaphores", self.device, [info], FOREVER
            elif batch.fence:
                call = "vkWaitForFences", self.device, 1, [batch.fence], 1, FOREVER
            else:
                batch = [each for each in self.in_flight if each.queue == batch.queue][-1]
                call = "vkQueueWaitIdle", self.app.queues[batch.queue]
            self.finish({batch, *batch.before}, *call)

    def hand_over(self, a, b):
        """Two queues fill one buffer, and only an idle wait puts the second after the first."""
        if not (buffer := self.idle(self.buffers, a)):
            return
        for queue, is_held in ((b % 5, True), ((b + 1 + a % 4) % 5, False)):
            family = self.families[queue]
            handle = self.app.begin(self.pools[family])
            self.call("vkCmdFillBuffer", handle, buffer.handle, 0, SIZE, a + queue)
            self.call("vkEndCommandBuffer", handle)
            batch = self.send(Thing(handle, uses={buffer}), queue, is_held=is_held)
            self.finish({batch, *batch.before}, "vkQueueWaitIdle", self.app.queues[queue])
        self.log.append(self.app.read(buffer.memory))

    def finish(self, batches, name, *args):
        finished = [each for each in self.in_flight if each in batches]
        self.awaited_holds += [each.hold for each in finished if each.hold]
        if not (self.is_skipping and name.endswith("Idle")):
            self.open_gate()
        if name.endswith("Idle"):  # Not by a random way, since `on_real_wait` misses a pointer.
            getattr(self.vk, name)(*args)
        else:
            self.call(name, *args)
        self.skipped += bool(finished and self.awaited_holds)
        for fence in (each.fence for each in finished if each.fence):
            self.open_gate()  # A semaphore does not cover the fence of its own batch.
            self.call("vkWaitForFences", self.device, 1, [fence], 1, FOREVER)
            self.call("vkDestroyFence", self.device, fence, None)
        self.in_flight = [each for each in self.in_flight if each not in batches]
        self.busy = set().union(*(each.uses for each in self.in_flight))

    def end(self):
        self.is_skipping = False
        self.wait(0, 0)
        for semaphore in self.timelines:
            self.call("vkDestroySemaphore", self.device, semaphore, None)
        super().end()


STEPS = [
    *["create_buffer", "destroy_buffer", "record", "submit"] * 2,
    *["allocate_set", "update_set", "free_set", "drop_commands", "wait"],
]
