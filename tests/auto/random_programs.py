"""Turns a list of choices into a valid Vulkan program, which logs all that it can observe.

Each step checks its own model of what is in flight, and does nothing if it would be invalid. The
model never looks at a handle's value, so both bindings run the same program.
"""

import dataclasses
import inspect
import random

import vulkan
from tutorial import FOREVER, SIZE, App, Kernel

ffi = vulkan.ffi
STORAGE = vulkan.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
EVERYTHING = vulkan.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
COMPUTE = vulkan.VK_PIPELINE_BIND_POINT_COMPUTE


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


class Program:
    def __init__(self, vk, seed):
        self.vk, self.log = vk, []
        self.app = app = App(vk, (1, 2), features=self.features())
        app.on_message = lambda _: None
        self.device, self.call = app.device, Caller(vk, app.device, seed, self.log)
        self.kernel, self.pool = Kernel(app, sets=64, bindings=2), app.command_pool()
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
        buffer = self.make("Buffer", vk.VkBufferCreateInfo(size=SIZE, usage=0x23), native=native)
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
            info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool, commandBufferCount=1)
            out = ffi.new("VkCommandBuffer[1]")
            call("vkAllocateCommandBuffers", self.device, [info], out, native=a % 5 == 0)
            commands = Thing(out[0])
        commands.uses, commands.once, handle = set(), bool(b % 2), commands.handle
        call("vkBeginCommandBuffer", handle, [vk.VkCommandBufferBeginInfo(flags=b % 2)])
        needed = 1 if self.app.bears_stale_descriptors() else 2
        usable = [each for each in self.sets if {*each.slots[:needed]} <= {*self.buffers}]
        if usable and a % 4:
            used = usable[b % len(usable)]
            call("vkCmdBindPipeline", handle, COMPUTE, self.kernel.pipeline)
            layout = self.kernel.layout
            call("vkCmdBindDescriptorSets", handle, COMPUTE, layout, 0, 1, [used.handle], 0, None)
            call("vkCmdDispatch", handle, 1, 1, 1)
            commands.uses = {used, *used.slots}
        elif self.buffers:
            used = self.buffers[b % len(self.buffers)]
            call("vkCmdFillBuffer", handle, used.handle, 0, SIZE, a)
            barriers = [vk.VkBufferMemoryBarrier(buffer=used.handle, size=SIZE)]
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
                self.call("vkFreeCommandBuffers", self.device, self.pool, 1, [commands.handle])

    def submit(self, a, b):
        """Behind the gate, so that it stays in flight until the next wait."""
        vk, commands = self.vk, self.idle(self.recorded, a)
        values = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[self.opened + 1])
        gated = vk.VkSubmitInfo(
            pNext=values, pWaitSemaphores=[self.gate], pWaitDstStageMask=[EVERYTHING]
        )
        work = [vk.VkSubmitInfo(pCommandBuffers=[commands.handle])] if commands else []
        fence = self.make("Fence", vk.VkFenceCreateInfo()) if b % 2 else None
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
        self.call("vkDestroyCommandPool", self.device, self.pool, None)
        self.call("vkDestroyDescriptorUpdateTemplate", self.device, self.template, None)
        self.call("vkDestroySemaphore", self.device, self.gate, None)
        self.kernel.destroy()
        self.app.close()


class LeaningProgram(Program):
    """Only its idle waits order its submits, and its gate stays shut until `open_gate`."""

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


STEPS = [
    *["create_buffer", "destroy_buffer", "record", "submit"] * 2,
    *["allocate_set", "update_set", "free_set", "drop_commands", "wait"],
]
