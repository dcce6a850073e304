"""Holds, recordings, and lifetimes tied to Python objects."""

import gc
import itertools
import random

import pytest
import vulkan as vk

from reclaim import NOW, AlreadyRetiredError

from rig import PATIENCE, handles_of


def test_a_held_object_goes_after_its_last_holder(rig):
    [image], point = rig.tracked(1), rig.reclaimer.timeline().at(1)
    views = rig.tracked(2, holds=[image, image.handle])
    handles = handles_of([*views, image])
    image.retire()
    views[0].retire()
    rig.reclaimer.drain_sync(PATIENCE)  # Skips what a live object holds.
    views[1].retire(point)
    assert rig.gone(*handles) == handles[:1]
    point.timeline.signal(1)
    assert rig.gone(*handles) == handles


def test_a_released_object_regains_its_place_before_its_points_callback(rig):
    (image, view), point, seen = rig.tracked(2), rig.reclaimer.timeline().at(1), []
    view.hold(image)
    rig.reclaimer.retire_many([image, view], point)
    rig.reclaimer.defer(lambda: seen.append(image.destroyed), point)
    point.timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == [True]


def test_a_command_buffer_is_submitted_again_and_again_after_what_it_recorded_is_retired(rig):
    queue, pool = rig.reclaimer.queue(rig.gpu.queue), rig.reclaimer.track(rig.command_pool())
    event = rig.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo())
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=1)
    commands = rig.reclaimer.create(vk.vkAllocateCommandBuffers, info, holds=[event])
    vk.vkBeginCommandBuffer(commands.handle, vk.VkCommandBufferBeginInfo())
    vk.vkCmdSetEvent(commands.handle, event.handle, vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT)
    vk.vkEndCommandBuffer(commands.handle)
    handles = handles_of([commands, event])
    event.retire()
    for _ in range(5):
        queue.submit([commands.handle]).wait_sync(PATIENCE)
        assert rig.gone(*handles) == []
    commands.retire()
    assert set(rig.gone(*handles)) == set(handles)


@pytest.mark.parametrize("through_a_holder", [False, True])
def test_clear_holds_lets_go_once_the_uses_so_far_are_complete(rig, through_a_holder):
    timeline, (outer, holder, held) = rig.reclaimer.timeline(), rig.tracked(3)
    outer.hold(holder)
    holder.hold(held)
    buffer = held.handle
    (outer if through_a_holder else holder).use(timeline.at(1))
    held.retire()
    holder.clear_holds()
    holder.use(timeline.at(2))
    assert rig.gone(buffer) == []
    timeline.signal(1)
    assert rig.gone(buffer) == [buffer]


@pytest.mark.parametrize("as_handle", [False, True])
def test_drop_hold_lets_go_of_some_once_the_uses_so_far_are_complete(rig, as_handle):
    timeline, (table, old, other) = rig.reclaimer.timeline(), rig.tracked(3)
    table.hold(old, other)
    handles = handles_of([old, other])
    rig.reclaimer.retire_many([old, other])
    table.use(timeline.at(1))
    table.drop_hold(*[handles[0] if as_handle else old] * 2)
    table.use(timeline.at(2))
    assert rig.gone(*handles) == []
    timeline.signal(1)
    assert rig.gone(*handles) == handles[:1]


def test_drop_hold_drops_all_or_none(rig):
    table, held, stranger = rig.tracked(3)
    table.hold(held)
    held.retire()
    with pytest.raises(ValueError, match="does not hold"):
        table.drop_hold(held, stranger)
    rig.settle()
    assert not held.destroyed
    table.retire(rig.reclaimer.host_timeline().at(1))
    with pytest.raises(AlreadyRetiredError):
        table.drop_hold(held)


def clear_under_a_retired_holder(rig, held):
    outer, holder = rig.tracked(2)
    outer.hold(holder)
    holder.hold(held)
    outer.retire()
    holder.clear_holds()


def retire_a_pool_that_holds_its_child(rig, held):
    pool = rig.reclaimer.track(rig.command_pool())
    pool.hold(held, rig.reclaimer.track(*rig.command_buffers(pool.handle, 1), pool=pool))
    pool.retire()


def retire_a_pool_that_its_child_holds_through_another(rig, held):
    pool = rig.reclaimer.track(rig.command_pool())
    held.hold(pool)
    rig.reclaimer.track(*rig.command_buffers(pool.handle, 1), pool=pool, holds=[held])
    pool.retire()


@pytest.mark.parametrize(
    "let_go",
    [
        clear_under_a_retired_holder,
        retire_a_pool_that_holds_its_child,
        retire_a_pool_that_its_child_holds_through_another,
    ],
)
def test_a_hold_that_ends_during_a_recording_lasts_until_its_point(rig, let_go):
    timeline, [held] = rig.reclaimer.timeline(), rig.tracked(1)
    buffer, recording = held.handle, rig.reclaimer.recording()
    let_go(rig, held)
    held.retire(NOW)
    assert rig.gone(buffer) == []
    recording.end(timeline.at(1))
    assert rig.gone(buffer) == []
    timeline.signal(1)
    assert rig.gone(buffer) == [buffer]


def test_a_cycle_is_refused_when_it_is_made_and_nothing_is_held(rig):
    first, second, third, bystander = rig.tracked(4)
    first.hold(second)
    second.hold(third)
    for closing in (first, third):
        with pytest.raises(ValueError, match="cycle"):
            third.hold(bystander, closing)
    bystander.retire()
    rig.settle()
    assert bystander.destroyed


@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
def test_a_long_chain_of_holds_is_destroyed_holder_first(make_gpu, make_rig, order):
    rig = make_rig(gpu=make_gpu(validation=False), background=False)
    chain = rig.tracked(20_000)
    handles, links = handles_of(chain), list(itertools.pairwise(chain))
    if order == "shuffled":
        random.Random(2).shuffle(links)
    for holder, held in reversed(links) if order == "backward" else links:
        holder.hold(held)
    with pytest.raises(ValueError, match="cycle"):
        chain[-1].hold(chain[0])
    rig.reclaimer.retire_many(chain[::-1])
    assert rig.gone(*handles) == handles


def test_an_object_is_retired_when_its_owner_is_collected(rig):
    class Mesh:
        pass

    mesh, point = Mesh(), rig.reclaimer.timeline().at(1)
    mesh.cycle = mesh
    mesh.buffer, early = rig.tracked(2, owner=mesh)
    buffer = mesh.buffer.handle
    mesh.buffer.use(point)
    early.retire()
    del mesh
    gc.collect()
    assert (rig.gone(buffer), rig.reclaimer.statistics().pending) == ([], 1)
    point.timeline.signal(1)
    assert rig.gone(buffer) == [buffer]


def test_leaving_a_with_block_retires_unless_that_was_done(rig):
    first, second = rig.tracked(2)
    with first, second:
        second.retire()
    rig.settle()
    assert (first.destroyed, len(rig.spy.destroyed)) == (True, 2)


def test_detach_hands_the_object_back_and_keeps_its_holds_until_its_uses(rig):
    (holder, held), point = rig.tracked(2), rig.reclaimer.timeline().at(1)
    holder.hold(held)
    holder.use(point)
    held.retire()
    buffer = holder.detach()
    rig.settle()
    assert (held.destroyed, holder.retired, rig.reclaimer.statistics().live) == (False, True, 0)
    point.timeline.signal(1)
    rig.reclaimer.close()
    assert (held.destroyed, holder.destroyed, rig.spy.count(buffer)) == (True, False, 0)
    vk.vkDestroyBuffer(rig.gpu.device, buffer, None)


def test_what_is_retired_during_a_recording_gets_the_point_of_its_end(rig):
    timeline, [resource], (raw, explicit) = rig.reclaimer.timeline(), rig.tracked(1), rig.buffers(2)
    handles, seen = [explicit, resource.handle, raw], []
    recording = rig.reclaimer.recording()
    resource.retire()
    rig.reclaimer.retire(raw)
    rig.reclaimer.defer(lambda: seen.append(len(rig.spy.destroyed)), None)
    rig.reclaimer.retire(explicit, NOW)
    rig.reclaimer.drain_sync(PATIENCE)  # Skips what only the end of the recording can release.
    recording.end(timeline.at(1))
    with pytest.raises(AlreadyRetiredError):
        recording.end(NOW)
    assert rig.gone(*handles) == [explicit]
    timeline.signal(1)
    assert (rig.gone(*handles), seen) == (handles, [3])


def test_a_recording_with_known_points_keeps_nothing_until_its_end(rig):
    point, [buffer] = rig.reclaimer.timeline().at(1), rig.buffers(1)
    rig.reclaimer.recording(point)
    rig.reclaimer.retire(buffer)
    assert rig.gone(buffer) == []
    point.timeline.signal(1)
    assert rig.gone(buffer) == [buffer]
