"""Uploads beside frames, and blocks on every family, on queues that run independently."""

import pytest
import vulkan as vk

from reclaim.frames import Frames

import drivers
from rig import PATIENCE, in_thread, outcome
from support import host_memory_type

SIZE = 64
ROUNDS = 20
GRAPHICS, TRANSFER = 0, 4


class Buffer:
    """A host-visible buffer that every family may use. It holds its memory."""

    def __init__(self, rig, byte=0):
        info = vk.VkBufferCreateInfo(
            size=SIZE,
            usage=vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT | vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT,
            sharingMode=vk.VK_SHARING_MODE_CONCURRENT,
            pQueueFamilyIndices=[0, 1, 2],
        )
        device = rig.gpu.device
        self.resource = rig.reclaimer.create(vk.vkCreateBuffer, info)
        self.handle = self.resource.handle
        size = vk.vkGetBufferMemoryRequirements(device, self.handle).size
        info = vk.VkMemoryAllocateInfo(
            allocationSize=size, memoryTypeIndex=host_memory_type(rig.gpu)
        )
        self.memory = rig.reclaimer.create(vk.vkAllocateMemory, info)
        vk.vkBindBufferMemory(device, self.handle, self.memory.handle, 0)
        self.memory.map()[:SIZE] = bytes([byte]) * SIZE
        self.resource.hold(self.memory)

    def read(self):
        return bytes(self.memory.map()[:SIZE])

    def copy_to(self, commands, target):
        vk.vkCmdCopyBuffer(commands, self.handle, target.handle, 1, [vk.VkBufferCopy(size=SIZE)])

    def retire(self, after=None):
        self.resource.retire(after)
        self.memory.retire(after)


def queues_of(rig):
    return [rig.reclaimer.queue(each.handle, family=each.family) for each in rig.gpu.queues]


def are_destroyed(rig, *buffers):
    rig.settle()
    return [each.memory.destroyed for each in buffers]


@pytest.fixture
def rig(multi_queue_gpu, make_rig, background):
    return make_rig(multi_queue_gpu, background=background)


@pytest.fixture
def frames(rig):
    with Frames(rig.reclaimer, queues_of(rig)[GRAPHICS], budget=None) as frames:
        yield frames
        rig.gpu._open_gates()


def gate_queue(rig, index):
    return rig.gpu.gate_in_driver(rig.gpu.queues[index].handle)


def upload(rig, staging, target):
    with queues_of(rig)[TRANSFER].commands() as cmd:
        staging.copy_to(cmd.handle, target)
        return cmd.submit()


def draw(rig, frames, count):
    """Finish `count` frames, each with a buffer that it retires. Returns those."""
    queue, used = queues_of(rig)[GRAPHICS], []
    for _ in range(count):
        with frames.begin_sync(PATIENCE), queue.commands() as cmd:
            used.append(Buffer(rig))
            vk.vkCmdFillBuffer(cmd.handle, used[-1].handle, 0, SIZE, 1)
            used[-1].retire()
            cmd.submit()
    queue.last.wait_sync(PATIENCE)
    return used


def test_a_held_upload_in_a_block_outlives_frames_and_keeps_what_has_no_after(rig, frames):
    staging, target, exact = Buffer(rig, 7), Buffer(rig), Buffer(rig)
    earlier, gate = draw(rig, frames, 1), gate_queue(rig, TRANSFER)
    uploaded = upload(rig, staging, target)
    staging.retire()
    later = draw(rig, frames, 5)
    exact.retire(queues_of(rig)[GRAPHICS].last)
    assert are_destroyed(rig, *earlier, exact) == [True] * 2
    assert are_destroyed(rig, staging, *later) == [False] * 6
    assert target.read() == bytes(SIZE)
    gate.open()
    uploaded.wait_sync(PATIENCE)
    assert are_destroyed(rig, staging, *later) == [True] * 6
    assert target.read() == bytes([7]) * SIZE


def test_a_held_upload_with_exact_uses_keeps_nothing_of_the_frames(rig, frames):
    staging, target, gate = Buffer(rig, 7), Buffer(rig), gate_queue(rig, TRANSFER)
    info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=rig.gpu.queues[TRANSFER].family)
    with rig.reclaimer.create(vk.vkCreateCommandPool, info) as pool:
        [commands] = rig.command_buffers(pool.handle, 1)
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        staging.copy_to(commands, target)
        vk.vkEndCommandBuffer(commands)
        uses = [pool, staging.resource, target.resource]
        uploaded = queues_of(rig)[TRANSFER].submit([commands], uses=uses)
    staging.retire()
    assert are_destroyed(rig, staging, *draw(rig, frames, 5)) == [False] + [True] * 5
    gate.open()
    uploaded.wait_sync(PATIENCE)
    assert are_destroyed(rig, staging) == [True]
    assert target.read() == bytes([7]) * SIZE


def test_a_held_frame_keeps_only_the_staging_buffer_that_has_no_after(rig, frames):
    exact, plain, gate = Buffer(rig), Buffer(rig), gate_queue(rig, GRAPHICS)
    with frames.begin_sync(PATIENCE):
        drawn = queues_of(rig)[GRAPHICS].submit([])
    exact.retire(upload(rig, exact, Buffer(rig)))
    upload(rig, plain, Buffer(rig)).wait_sync(PATIENCE)
    plain.retire()
    assert are_destroyed(rig, exact, plain) == [True, False]
    gate.open()
    drawn.wait_sync(PATIENCE)
    assert are_destroyed(rig, plain) == [True]


def test_a_frame_that_waits_on_the_gpu_for_an_upload_reads_what_it_wrote(rig, frames):
    staging, mesh, result = Buffer(rig, 7), Buffer(rig), Buffer(rig)
    queues, gate = queues_of(rig), gate_queue(rig, TRANSFER)
    uploaded = upload(rig, staging, mesh)
    with frames.begin_sync(PATIENCE), queues[GRAPHICS].commands() as cmd:
        mesh.copy_to(cmd.handle, result)
        mesh.retire()
        drawn = cmd.submit(after=uploaded)
    queues[1].submit([]).wait_sync(PATIENCE)
    assert (are_destroyed(rig, mesh), drawn.reached) == ([False], False)
    gate.open()
    drawn.wait_sync(PATIENCE)
    assert (are_destroyed(rig, mesh), result.read()) == ([True], bytes([7]) * SIZE)


def test_a_frame_that_is_given_another_queues_point_keeps_its_slot_until_then(rig, frames):
    used, gate = Buffer(rig), gate_queue(rig, TRANSFER)
    with frames.begin_sync(PATIENCE) as frame:
        frame.submitted(queues_of(rig)[TRANSFER].submit([]))
        used.retire()
    following = draw(rig, frames, 1)
    with pytest.raises(TimeoutError):
        frames.start_sync(timeout=0)
    assert are_destroyed(rig, used, *following) == [False] * 2
    gate.open()
    with frames.begin_sync(PATIENCE) as frame:
        assert frame.slot == 0
    assert are_destroyed(rig, used, *following) == [True] * 2


@pytest.mark.parametrize("validation", [True, False], ids=["layer", "no layer"])
def test_threads_pass_data_through_blocks_on_every_family(
    make_multi_queue_gpu, make_rig, validation
):
    """Each buffer is retired in the block that reads it, long before the copy runs."""
    rig = make_rig(make_multi_queue_gpu(validation=validation))
    queues, retired = queues_of(rig), []
    gates = [gate_queue(rig, index) for index in range(len(queues))]
    for index in 0, 3:
        drivers.slow(rig.gpu.queues[index].handle, 0.001, seed=index)

    def relay(first):
        results = []
        for number in range(ROUNDS):
            if number == ROUNDS // 2:  # So that the second half reuses pools as they come free.
                gates[first].open()
            byte = 1 + (first * ROUNDS + number) % 255
            source, copied = Buffer(rig, byte), ()
            for queue in queues[first:] + queues[:first]:
                with queue.commands() as cmd:
                    source.copy_to(cmd.handle, target := Buffer(rig))
                    source.retire()
                    copied = cmd.submit(after=copied)
                retired.append(source)
                source = target
            results.append((copied, source, byte))
        return results

    threads = [in_thread(relay, first) for first in range(len(queues))]
    for copied, result, byte in [each for thread in threads for each in outcome(thread)]:
        copied.wait_sync(PATIENCE)
        assert result.read() == bytes([byte]) * SIZE
    assert are_destroyed(rig, *retired) == [True] * ROUNDS * len(queues) ** 2
