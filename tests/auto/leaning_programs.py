"""Valid programs that each lean on an idle wait in one way, and return what they observe.

All work waits for a gate, which opens only when the host really waits. The gate is beneath
`reclaim.auto`, to which it is only a slow GPU.
"""

import vulkan
from tutorial import SIZE, App, Kernel

ffi = vulkan.ffi
EVERYTHING = vulkan.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
HOST_ALLOCATION = 0x80
WAYS = {}


class GatedApp(App):
    """`waits` is "real" or "dropped"; with None, whoever really waits must call `open_gate`."""

    def __init__(self, vk, waits=None, extensions=(), *, bindless=False, **options):
        self.waits, self.refuses_mistakes = waits, False
        features = vk.VkPhysicalDeviceVulkan12Features(
            timelineSemaphore=True,
            hostQueryReset=True,
            bufferDeviceAddress=True,
            descriptorBindingPartiallyBound=bindless,
            descriptorBindingStorageBufferUpdateAfterBind=bindless,
            descriptorBindingUpdateUnusedWhilePending=bindless,
        )
        self._more_features = vk.VkPhysicalDeviceSynchronization2Features(synchronization2=True)
        features.pNext = ffi.addressof(self._more_features)
        super().__init__(vk, (1, 3), features=features, extensions=extensions, **options)
        self.gate, self.pool = self.timeline(), self.command_pool()
        self.due = self.opened = 0  # The gate's value for the work before the last wait, and now.
        self.real_waits = 0

    def _receive(self, *message):
        super()._receive(*message)
        # The layer then keeps the call from the driver. It reports a hazard at the gate's signal.
        return self.refuses_mistakes and not self.messages[-1].startswith("SYNC-")

    def on_message(self, message):
        pass

    def timeline(self, initial=0):
        kind = self.vk.VkSemaphoreTypeCreateInfo(semaphoreType=1, initialValue=initial)
        info = self.vk.VkSemaphoreCreateInfo(pNext=kind)
        return self.vk.vkCreateSemaphore(self.device, info, None)

    def signal(self, semaphore, value, vk=None):
        info = vulkan.VkSemaphoreSignalInfo(semaphore=semaphore, value=value)
        (vk or self.vk).vkSignalSemaphore(self.device, info)

    def open_gate(self):
        """For the work before the last wait. Later work stays held."""
        if self.opened < self.due:
            self.opened, self.real_waits = self.due, self.real_waits + 1
            self.signal(self.gate, self.opened, vulkan)

    def send_gated(self, commands=None, fence=None, wait=(), signal=(), queue=None):
        """Submit behind the gate. `wait` and `signal` are pairs of a semaphore and a value."""
        self.send(wait=[(self.gate, self.due + 1)], queue=queue, vk=vulkan)
        self.send(commands, fence, wait, signal, queue)

    def send(self, commands=None, fence=None, wait=(), signal=(), queue=None, vk=None):
        values = vulkan.VkTimelineSemaphoreSubmitInfo(
            pWaitSemaphoreValues=[value for _, value in wait] or None,
            pSignalSemaphoreValues=[value for _, value in signal] or None,
        )
        info = vulkan.VkSubmitInfo(
            pNext=values,
            pWaitSemaphores=[semaphore for semaphore, _ in wait] or None,
            pWaitDstStageMask=[EVERYTHING] * len(wait) or None,
            pCommandBuffers=[commands] if commands else None,
            pSignalSemaphores=[semaphore for semaphore, _ in signal] or None,
        )
        (vk or self.vk).vkQueueSubmit(queue or self.queue, 1, [info], fence)

    def wait_idle(self, *, device=False):
        self.due += 1
        if self.waits == "real":
            self.open_gate()
        if self.waits == "dropped":
            return
        if device:
            self.vk.vkDeviceWaitIdle(self.device)
        else:
            self.vk.vkQueueWaitIdle(self.queue)

    def record(self, write, **options):
        commands = self.begin(self.pool, **options)
        write(commands)
        self.vk.vkEndCommandBuffer(commands)
        return commands

    def run(self, write, **options):
        """The tutorial's one-shot submit."""
        commands = self.record(write, **options)
        self.send_gated(commands)
        self.wait_idle()
        return commands

    def filling(self, buffer, value=7):
        return lambda commands: self.vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, value)

    def map(self, memory):
        return self.vk.vkMapMemory(self.device, memory, 0, SIZE, 0)

    def event(self):
        return self.vk.vkCreateEvent(self.device, self.vk.VkEventCreateInfo(), None)

    def finish(self):
        self.due += 1
        self.open_gate()
        vulkan.vkDeviceWaitIdle(self.device)


def way(function):
    WAYS[function.__name__] = function
    return function


def status(function, *args):
    try:
        return function(*args)
    except vulkan.VkException as error:
        return type(error)


@way
def frees_what_it_uploaded_from(app, vk):
    staging, (target, memory) = app.buffer([1, 2, 3, 4]), app.buffer()
    commands = app.run(lambda commands: app.copy(commands, staging[0], target))
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
    app.destroy_buffer(*staging)
    app.finish()
    return app.read(memory)


@way
def orders_two_submits(app, vk):
    (first, _), (second, memory) = app.buffer(), app.buffer()
    app.run(app.filling(first))
    app.submit(app.record(lambda commands: app.copy(commands, first, second)))
    app.finish()
    return app.read(memory)


@way
def maps_the_result(app, vk):
    buffer, memory = app.buffer()
    app.run(app.filling(buffer))
    return app.read(memory)


@way
def maps_after_a_device_wait_and_destroys(app, vk):
    buffer, memory = app.buffer()
    commands = app.record(app.filling(buffer))
    app.send_gated(commands)
    app.wait_idle(device=True)
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
    vk.vkDestroyBuffer(app.device, buffer, None)
    return app.read(memory)


@way
def maps_what_a_descriptor_reaches(app, vk):
    kernel, (buffer, memory) = Kernel(app), app.buffer()
    app.run(lambda commands: kernel.dispatch(commands, kernel.allocate(buffer)))
    return app.read(memory)


@way
def maps_what_later_work_also_reads(app, vk):
    (buffer, memory), (other, _) = app.buffer(), app.buffer()
    app.run(app.filling(buffer))
    app.send_gated(app.record(lambda commands: app.copy(commands, buffer, other)))
    return app.read(memory)


@way
def overwrites_its_staging_buffer(app, vk):
    (staging, staged), (target, memory) = app.buffer([1, 2, 3, 4]), app.buffer()
    app.run(lambda commands: app.copy(commands, staging, target))
    app.map(staged)[:] = bytes(SIZE)
    app.finish()
    return app.read(memory)


@way
def reads_a_lasting_mapping(app, vk):
    buffer, memory = app.buffer()
    mapped = app.map(memory)
    app.run(app.filling(buffer))
    return bytes(mapped)


@way
def writes_a_lasting_mapping(app, vk):
    (staging, staged), (target, memory) = app.buffer([1, 2, 3, 4]), app.buffer()
    commands = app.record(lambda commands: app.copy(commands, staging, target))
    app.send_gated(commands)
    mapped = app.map(staged)  # Only after the submit.
    app.wait_idle()
    mapped[:] = bytes(SIZE)
    app.finish()
    return app.read(memory)


@way
def reads_imported_host_memory(app, vk):
    app.block = ffi.new("char[]", 8192)
    start = ffi.cast("char *", -(-int(ffi.cast("uintptr_t", app.block)) // 4096) * 4096)
    external = vk.VkExternalMemoryBufferCreateInfo(handleTypes=HOST_ALLOCATION)
    info = vk.VkBufferCreateInfo(pNext=external, size=SIZE, usage=3)
    buffer = vk.vkCreateBuffer(app.device, info, None)
    imported = vk.VkImportMemoryHostPointerInfoEXT(handleType=HOST_ALLOCATION)
    imported.pHostPointer = start
    info = vk.VkMemoryAllocateInfo(pNext=imported, allocationSize=4096)
    vk.vkBindBufferMemory(app.device, buffer, vk.vkAllocateMemory(app.device, info, None), 0)
    app.run(app.filling(buffer))
    return ffi.buffer(start, SIZE)[:]


@way
def reads_what_unseen_commands_wrote(app, vk):
    buffer, memory = app.buffer()
    app.vk = vulkan
    commands = app.record(app.filling(buffer))
    app.vk = vk
    app.send_gated(commands)
    app.wait_idle()
    return app.read(memory)


@way
def reads_a_buffer_of_other_code(app, vk):
    app.vk = vulkan
    buffer, memory = app.buffer()
    mapped, app.vk = app.map(memory), vk
    app.run(app.filling(buffer))
    seen = bytes(mapped)
    app.finish()
    app.destroy_buffer(buffer, memory)
    return seen


@way
def reads_a_buffer_that_other_code_bound(app, vk):
    buffer = app.bare_buffer()
    memory = app.memory(vk.vkGetBufferMemoryRequirements(app.device, buffer))
    vulkan.vkBindBufferMemory(app.device, buffer, memory, 0)
    app.map(memory)[:] = bytes(SIZE)
    vk.vkUnmapMemory(app.device, memory)
    app.run(app.filling(buffer))
    return app.read(memory)


@way
def reads_through_a_set_that_other_code_wrote(app, vk):
    kernel, (buffer, memory) = Kernel(app, sets=2), app.buffer()
    written, copied = kernel.allocate(), kernel.allocate()
    vulkan.vkUpdateDescriptorSets(app.device, 1, [kernel.write(written, buffer)], 0, None)
    copy = vk.VkCopyDescriptorSet(srcSet=written, dstSet=copied, descriptorCount=1)
    vk.vkUpdateDescriptorSets(app.device, 0, None, 1, [copy])
    seen = []
    for descriptors in written, copied:
        app.run(lambda commands, each=descriptors: kernel.dispatch(commands, each))
        seen.append(app.read(memory))
    return seen


def _reuses_commands(app, vk, reuse):
    buffer, memory = app.buffer()
    commands = app.run(app.filling(buffer), once=False)
    reuse(commands)
    app.finish()
    return app.read(memory)


@way
def begins_its_command_buffer_again(app, vk):
    info = vk.VkCommandBufferBeginInfo()
    return _reuses_commands(app, vk, lambda commands: vk.vkBeginCommandBuffer(commands, info))


@way
def submits_its_command_buffer_again(app, vk):
    return _reuses_commands(app, vk, app.submit)


@way
def resets_its_command_buffer(app, vk):
    return _reuses_commands(app, vk, lambda commands: vk.vkResetCommandBuffer(commands, 0))


@way
def resets_its_command_pool(app, vk):
    return _reuses_commands(app, vk, lambda _: vk.vkResetCommandPool(app.device, app.pool, 0))


@way
def executes_a_secondary_again(app, vk):
    buffer, memory = app.buffer()
    secondary = app.record(app.filling(buffer), secondary=True, once=False)
    for _ in range(2):
        app.run(lambda commands: vk.vkCmdExecuteCommands(commands, 1, [secondary]))
    return app.read(memory)


def _reuses_set(app, vk, reuse):
    kernel, (first, memory), (second, _) = Kernel(app, sets=2), app.buffer(), app.buffer()
    descriptors = kernel.allocate(first)
    app.run(lambda commands: kernel.dispatch(commands, descriptors))
    reuse(kernel, descriptors, second)
    app.finish()
    return app.read(memory)


@way
def updates_its_descriptor_set(app, vk):
    return _reuses_set(app, vk, Kernel.update)


@way
def copies_into_its_descriptor_set(app, vk):
    def copy(kernel, descriptors, buffer):
        source = kernel.allocate(buffer)
        info = vk.VkCopyDescriptorSet(srcSet=source, dstSet=descriptors, descriptorCount=1)
        vk.vkUpdateDescriptorSets(app.device, 0, None, 1, [info])

    return _reuses_set(app, vk, copy)


@way
def updates_its_set_with_a_template(app, vk):
    def update(kernel, descriptors, buffer):
        entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 1, kernel.type, stride=24)
        info = vk.VkDescriptorUpdateTemplateCreateInfo(
            pDescriptorUpdateEntries=[entry], descriptorSetLayout=kernel.set_layout
        )
        template = vk.vkCreateDescriptorUpdateTemplate(app.device, info, None)
        data = ffi.new("VkDescriptorBufferInfo *", (buffer, 0, SIZE))
        vk.vkUpdateDescriptorSetWithTemplate(app.device, descriptors, template, data)

    return _reuses_set(app, vk, update)


@way
def resets_its_descriptor_pool(app, vk):
    return _reuses_set(
        app, vk, lambda kernel, *_: vk.vkResetDescriptorPool(app.device, kernel.pool, 0)
    )


@way
def polls_its_fence(app, vk):
    fence = app.fence()
    app.send_gated(fence=fence)
    app.wait_idle()
    return status(vk.vkGetFenceStatus, app.device, fence)


@way
def resets_its_fence(app, vk):
    fence = app.fence()
    app.send_gated(fence=fence)
    app.wait_idle()
    vk.vkResetFences(app.device, 1, [fence])
    app.finish()
    return status(vk.vkGetFenceStatus, app.device, fence)


@way
def polls_its_event(app, vk):
    event = app.event()
    app.run(lambda commands: vk.vkCmdSetEvent(commands, event, EVERYTHING))
    return status(vk.vkGetEventStatus, app.device, event)


@way
def sets_an_event_that_the_work_resets(app, vk):
    event = app.event()
    app.run(lambda commands: vk.vkCmdResetEvent(commands, event, EVERYTHING))
    vk.vkSetEvent(app.device, event)
    app.finish()
    return status(vk.vkGetEventStatus, app.device, event)


@way
def reads_its_semaphore(app, vk):
    semaphore = app.timeline()
    app.send_gated(signal=[(semaphore, 5)])
    app.wait_idle()
    return vk.vkGetSemaphoreCounterValue(app.device, semaphore)


@way
def signals_past_its_work(app, vk):
    semaphore = app.timeline(initial=4)
    app.send_gated(wait=[(semaphore, 4)], signal=[(semaphore, 5)])
    app.wait_idle()
    app.signal(semaphore, 6)
    return vk.vkGetSemaphoreCounterValue(app.device, semaphore)


@way
def resets_its_query(app, vk):
    info = vk.VkQueryPoolCreateInfo(queryType=vk.VK_QUERY_TYPE_TIMESTAMP, queryCount=1)
    pool, data = vk.vkCreateQueryPool(app.device, info, None), ffi.new("uint32_t[2]")
    vk.vkResetQueryPool(app.device, pool, 0, 1)
    app.run(lambda commands: vk.vkCmdWriteTimestamp(commands, 0x2000, pool, 0))
    vk.vkResetQueryPool(app.device, pool, 0, 1)
    app.finish()  # A read cannot be the way, since lavapipe waits for idle inside it.
    flags = vk.VK_QUERY_RESULT_WITH_AVAILABILITY_BIT
    status(vk.vkGetQueryPoolResults, app.device, pool, 0, 1, 8, data, 8, flags)
    return data[1]
