"""Certain use keeps an object. Possible use keeps it only while there is room."""

import pytest
import vulkan
from bindless import Table
from tutorial import FIVE_QUEUES, SIZE, Kernel

from reclaim import Config, Kind
from reclaim import auto as vk
from reclaim.auto._report.call_sites import sites

import drivers
from support import address, require_bindless

PIECE = 1 << 16
CAP = 8 * PIECE
FULL = vk.VK_ERROR_OUT_OF_DEVICE_MEMORY

each_way = pytest.mark.parametrize("way", ["address", "table"])


@pytest.fixture
def make(make_skipping, gpu, monkeypatch):
    require_bindless(gpu)
    monkeypatch.delenv("VK_KHRONOS_VALIDATION_VALIDATE_SYNC")  # The dispatches are not ordered.

    def make(cap=CAP, **options):
        config = Config(max_pending_bytes=cap, background=False)
        app = make_skipping(config, skips=False, bindless=True, **options)
        return app, Table(app, 100)

    return make


def existing(app):
    """How many pieces of memory the program has freed, and the driver has not."""
    app.state.collect()
    return sum(each.is_pending() for each in app.state.garbage([Kind.DEVICE_MEMORY]))


def ignored_uses():
    return sum(site.ignored_uses.get("VkDeviceMemory", 0) for site in sites.values())


def is_freed(spy, memory):
    return any(c.command == "vkFreeMemory" and address(memory) in c.handles for c in spy.calls)


@each_way
@pytest.mark.parametrize("beside", ["a spare command buffer", "a long job", "a resubmitted one"])
def test_what_may_be_reached_is_kept_up_to_the_cap_and_no_further(make, way, beside):
    (app, table), before = make(), ignored_uses()
    pieces = [table.reached_by(way, slot, PIECE) for slot in range(40)]
    commands = app.record(table.dispatch, once=False)
    if beside == "a long job":
        app.send_gated(commands)
    for count, piece in enumerate(pieces, 1):
        app.destroy_buffer(*piece)
        assert existing(app) == min(count, 8)
    assert ignored_uses() - before == 32
    if beside == "a resubmitted one":
        app.submit(commands)
        app.finish()
        assert existing(app) == 8
    app.finish()
    vk.vkResetCommandBuffer(commands, 0)
    assert existing(app) == 0


@each_way
def test_the_oldest_that_a_spare_command_buffer_keeps_makes_room_for_the_newest(make, way):
    app, table = make()
    pieces = [table.reached_by(way, slot, PIECE) for slot in range(9)]
    app.record(table.dispatch)
    for piece in pieces:
        app.destroy_buffer(*piece)
    assert [each.value for each in app.state.garbage([Kind.DEVICE_MEMORY])] == [
        address(memory) for _, memory in pieces[1:]
    ]


@pytest.mark.parametrize("state", ["recorded", "in flight"])
def test_certain_use_keeps_an_object_past_the_cap(make, state):
    app, table = make()
    pieces = [table.reached_by("address", 0, PIECE) for _ in range(20)]
    commands = app.record(lambda c: [app.filling(buffer)(c) for buffer, _ in pieces])
    if state == "in flight":
        app.send_gated(commands)
    for piece in pieces:
        app.destroy_buffer(*piece)
    if state == "recorded":
        app.send_gated(commands)
    assert existing(app) == 20
    app.finish()
    assert existing(app) == 0


@each_way
@pytest.mark.parametrize("beside", ["a spare command buffer", "a long job"])
@pytest.mark.parametrize("call", ["vkAllocateMemory", "vkAllocateCommandBuffers"])
def test_a_failed_allocation_takes_it_back_without_waiting(make, spy, intercept, way, beside, call):
    (app, table), before = make(None), ignored_uses()
    piece = table.reached_by(way, 0, PIECE)
    commands = app.record(table.dispatch)
    if beside == "a long job":
        app.send_gated(commands)
        app.due += 1
    app.destroy_buffer(*piece)
    assert existing(app) == 1
    intercept(call, lambda *_: None if is_freed(spy, piece[1]) else FULL)
    app.buffer() if call == "vkAllocateMemory" else app.begin(app.pool)
    assert (app.real_waits, ignored_uses() - before) == (0, 1)


def test_a_job_cannot_use_what_was_created_after_its_submit(make):
    """Not even one whose commands other code recorded, which may use all that existed before."""
    (app, table), before = make(), ignored_uses()
    older = table.reached_by("address", 0, PIECE)
    app.vk = vulkan
    unseen = app.record(lambda _: None)
    app.vk = vk
    app.send_gated(app.record(table.dispatch))
    app.send_gated(unseen)
    for _ in range(20):
        app.destroy_buffer(*table.reached_by("address", 0, PIECE))
    app.destroy_buffer(*older)
    assert (existing(app), ignored_uses() - before) == (9, 0)


def test_an_allocation_does_not_fail_for_good_behind_commands_that_were_not_seen(
    make, spy, intercept, on_real_wait
):
    app, table = make()
    piece = table.reached_by("address", 0, PIECE)
    app.vk = vulkan
    unseen = app.record(lambda _: None)
    app.vk = vk
    app.send_gated(unseen)
    app.destroy_buffer(*piece)
    app.state.timeout = 0.01
    intercept("vkAllocateMemory", lambda *_: None if is_freed(spy, piece[1]) else FULL)
    app.buffer()
    app.state.timeout = 20


def test_garbage_of_one_queue_does_not_pile_up_behind_another(use_driver, make, spy):
    use_driver("queues")
    app, table = make(families=FIVE_QUEUES)
    busy = drivers.DriverGate(app.queues[1])
    try:
        app.send(app.record(table.dispatch), queue=app.queues[1])
        for _ in range(40):
            piece, fence = table.reached_by("address", 0, PIECE), app.fence()
            held = drivers.DriverGate(app.queue)
            app.send(app.record(app.filling(piece[0])), fence)
            app.destroy_buffer(*piece)  # Too early, so it must wait for this work alone.
            assert address(piece[1]) in app.state.garbage_by_kind[Kind.DEVICE_MEMORY]
            held.open()
            app.wait(fence)
            vk.vkDestroyFence(app.device, fence, None)
        assert existing(app) == 8
        assert sum(call.command == "vkDestroyFence" for call in spy.calls) == 40
    finally:
        busy.open()


def test_past_100_000_objects_possible_use_no_longer_counts(make, layer):
    if layer:
        pytest.skip("the layer is slow at this size")
    app, table = make(None)
    buffers = [app.bare_buffer() for _ in range(100_050)]
    app.send_gated(app.record(table.dispatch))
    for buffer in buffers:
        vk.vkDestroyBuffer(app.device, buffer, None)
    assert app.state.engine.outstanding == 100_000


def test_the_records_of_garbage_that_goes_out_of_turn_are_forgotten(make):
    app, _ = make(SIZE)
    app.send_gated()
    app.destroy_buffer(*app.buffer())
    stuck = app.state.retired
    assert len(stuck) == 2
    for _ in range(300):
        vk.vkDestroyEvent(app.device, app.event(), None)
        for each in app.state.garbage([Kind.EVENT]):
            each.try_destroy_now()
        app.state.poll_queues()
    assert len(stuck) < 100


@pytest.mark.parametrize("other_sets", [0, 40])
def test_a_set_keeps_nothing_for_certain_that_it_no_longer_names(make, other_sets):
    app, table = make()
    kernel, spare = Kernel(app, sets=1 + other_sets), app.begin(app.pool)
    lasting = kernel.allocate(app.buffer()[0])
    table.dispatch(spare)
    kernel.dispatch(spare, lasting)
    for slot in range(30):
        piece = table.reached_by("table", slot, PIECE)
        kernel.update(lasting, piece[0])
        others = [kernel.allocate(piece[0]) for _ in range(other_sets)]
        app.destroy_buffer(*piece)
        kernel.update(lasting, app.buffer()[0])
        for each in others:
            kernel.free(each)
        vk.vkResetCommandBuffer(app.record(lambda c: kernel.dispatch(c, lasting)), 0)
    assert existing(app) <= 9


def test_to_bind_a_set_that_once_named_an_object_does_not_end_its_possible_use(make):
    app, table = make()
    kernel, piece = Kernel(app), table.reached_by("address", 0, PIECE)
    descriptors = kernel.allocate(piece[0])
    app.send_gated(app.record(table.dispatch))
    app.destroy_buffer(*piece)
    kernel.update(descriptors, app.buffer()[0])
    app.record(lambda commands: kernel.dispatch(commands, descriptors))
    assert existing(app) == 1


@pytest.mark.parametrize("again", [0, 19])
def test_a_command_buffer_that_is_submitted_again_is_a_certain_use_again(make, again):
    app, table = make(PIECE)
    piece = table.reached_by("address", 0, PIECE)
    recorded = [app.record(app.filling(piece[0]), once=False) for _ in range(20)]
    for each in recorded:
        app.submit(each)
    vk.vkQueueWaitIdle(app.queue)
    app.send_gated(recorded[again])
    app.destroy_buffer(*table.reached_by("address", 0, PIECE))  # It fills the cap.
    app.destroy_buffer(*piece)
    assert existing(app) == 2


@each_way
@pytest.mark.parametrize("submitted", [0, 1])
def test_a_reusable_command_buffer_keeps_what_it_may_reach_when_another_goes(make, way, submitted):
    app, table = make()
    piece = table.reached_by(way, 0, PIECE)
    recorded = [app.record(table.dispatch, once=False) for _ in range(2)]
    app.destroy_buffer(*piece)
    app.submit(recorded[submitted])
    vk.vkQueueWaitIdle(app.queue)
    vk.vkResetCommandBuffer(recorded[1 - submitted], 0)
    assert existing(app) == 1
    vk.vkResetCommandBuffer(recorded[submitted], 0)
    assert existing(app) == 0


def test_an_object_that_loses_one_of_many_users_stays_for_the_others(make):
    app, table = make(PIECE)
    kernel, piece = Kernel(app, sets=40), table.reached_by("address", 0, PIECE)
    sets = [kernel.allocate(piece[0]) for _ in range(40)]
    commands = app.record(lambda commands: kernel.dispatch(commands, sets[0]))
    app.destroy_buffer(*piece)
    kernel.update(sets[1], app.buffer()[0])
    app.destroy_buffer(*table.reached_by("address", 0, PIECE))
    assert existing(app) == 1
    app.submit(commands)


def test_a_fence_outlasts_its_point_even_when_an_allocation_fails(make, spy, intercept):
    app, _ = make()
    app.send_gated(fence=(fence := app.fence()))
    vk.vkDestroyFence(app.device, fence, None)
    first = app.state.queues[0].point
    app.due += 1
    app.send_gated()
    app.open_gate()
    first.wait_sync(20)
    intercept("vkAllocateMemory", lambda *_: FULL)
    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        app.buffer()
    assert address(fence) not in spy.destroyed


@pytest.mark.parametrize("large_one", ["is unused", "may be used"])
def test_an_object_larger_than_the_cap_does_not_take_the_room_of_others(make, large_one):
    app, table = make()
    small = table.reached_by("table", 0, PIECE)
    large = table.reached_by("table", 1, 2 * CAP)
    if large_one == "is unused":
        table.write(1, small[0])
    app.record(table.dispatch)
    app.destroy_buffer(*small)
    app.destroy_buffer(*large)
    assert [each.value for each in app.state.garbage([Kind.DEVICE_MEMORY])] == [address(small[1])]


@pytest.mark.parametrize("kind", [Kind.COMMAND_BUFFER, Kind.COMMAND_POOL, Kind.PIPELINE])
def test_few_objects_of_unknown_size_wait_for_work_that_cannot_use_them(make, kind):
    app, table = make()
    app.send_gated(used := app.record(table.dispatch))
    for _ in range(300):
        if kind is Kind.COMMAND_BUFFER:
            vk.vkFreeCommandBuffers(app.device, app.pool, 1, [app.begin(app.pool)])
        elif kind is Kind.COMMAND_POOL:
            vk.vkDestroyCommandPool(app.device, app.command_pool(), None)
        else:
            (made,) = vk.vkCreateComputePipelines(app.device, None, 1, [table.info], None)
            vk.vkDestroyPipeline(app.device, made, None)
    assert app.state.engine.outstanding == 256
    vk.vkDestroyPipeline(app.device, table.pipeline, None)
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [used])
    assert app.state.engine.outstanding == 258
