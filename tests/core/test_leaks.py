"""The reclaimer keeps no reference, descriptor or memory that it is done with."""

import gc
import sys
import weakref

import pytest
import trio

import reclaim
from reclaim import NOW, AlreadyRetiredError

from rig import PATIENCE, Rig
from support import open_files


def exercise(rig, allocator, owner):
    reclaimer = rig.reclaimer
    queue, timeline, host = (
        reclaimer.queue(rig.gpu.queue),
        reclaimer.timeline(),
        reclaimer.host_timeline(),
    )
    pool = reclaimer.track(rig.command_pool())
    commands = reclaimer.track(*rig.command_buffers(pool.handle, 1), pool=pool)
    held = reclaimer.track(
        *rig.buffers(1, allocator), allocator=allocator, owner=owner, name="held"
    )
    recording = reclaimer.recording()
    commands.hold(held)
    held.retire()
    commands.clear_holds()
    with pytest.raises(AlreadyRetiredError):
        reclaimer.retire_many([pool, held])
    reclaimer.retire(*rig.buffers(1, allocator), timeline.at(1), allocator=allocator)
    reclaimer.retire(*rig.buffers(1), [timeline.at(1), host.at(1)])
    reclaimer.defer(owner.__repr__, host.at(1))
    recording.end(queue.submit([], uses=[commands], after=timeline.at(1)))
    pool.retire()
    reclaimer.explain()
    reclaimer.statistics()
    timeline.signal(1)
    host.signal(1)
    with reclaimer.reserve_sync(1):
        reclaimer.drain_sync(PATIENCE)


class Owner:
    pass


def test_repeated_use_leaks_no_reference_or_python_memory(gpu, background):
    allocator, owner = reclaim.CountingAllocator(), Owner()
    references = [sys.getrefcount(each) for each in (allocator, owner)]

    def blocks_after(rounds):
        with reclaim.Reclaimer(gpu.device, reclaim.Config(background=background)) as reclaimer:
            rig = Rig(gpu, None, reclaimer)
            for _ in range(rounds):
                exercise(rig, allocator, owner)
            reclaimer.drain_sync(PATIENCE)
            gc.collect()
            return sys.getallocatedblocks()

    blocks_after(20)
    few, many = blocks_after(20), blocks_after(320)
    assert many - few < 150  # Half a block a round.
    gc.collect()
    assert [sys.getrefcount(each) for each in (allocator, owner)] == references


def test_a_closed_reclaimer_leaves_no_object_or_descriptor(gpu, background):
    async def use():
        config = reclaim.Config(background=background, trace_events=100)
        async with reclaim.open_reclaimer(gpu.device, config) as reclaimer:
            resource = reclaimer.track(gpu.create_buffer())
            await reclaimer.queue(gpu.queue).submit([], uses=[resource]).wait()
            reclaimer.retire(gpu.create_buffer(), NOW)
            await reclaimer.drain()
        return [weakref.ref(each) for each in (reclaimer, resource, reclaimer._runtime)]

    descriptors = open_files()
    watches = trio.run(use)
    gc.collect()
    assert [watch() for watch in watches] == [None] * 3
    assert open_files() == descriptors
