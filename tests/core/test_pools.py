"""Command buffers and descriptor sets, and the pools that they are freed into."""

import functools
import gc
import threading
import weakref

import anyio
import pytest
import vulkan as vk

from reclaim import NOW, AlreadyRetiredError, Kind

from rig import PATIENCE, RepeatingAllocator, handles_of, in_thread, outcome, until_blocked
from support import address, needs_allocator_calls


def frees(rig):
    return [call for call in rig.spy.calls if call.command.startswith("vkFree")]


def test_due_children_are_freed_in_one_call_per_pool(rig):
    point, pools = rig.reclaimer.timeline().at(1), [rig.command_pool(), rig.descriptor_pool()]
    children = [rig.command_buffers(pools[0], 600), rig.descriptor_sets(pools[1], 5)]
    for pool, handles in zip(pools, children, strict=True):
        rig.reclaimer.track(pool)
        rig.reclaimer.retire_many(handles, point, pool=pool)
    rig.settle()
    assert frees(rig) == []
    point.timeline.signal(1)
    rig.settle()
    assert {call.pool: set(call.handles) for call in frees(rig)} == {
        address(pool): set(map(address, handles))
        for pool, handles in zip(pools, children, strict=True)
    }
    assert [call.thread for call in frees(rig)] == [threading.get_ident()] * 2


@pytest.mark.parametrize("claimed_by", ["naming", "pool", "pool as int"])
def test_a_child_is_freed_only_on_its_pools_thread(rig, claimed_by):
    pool = rig.command_pool()
    first, second = rig.command_buffers(pool, 2)
    if claimed_by == "naming":
        rig.reclaimer.track(first, pool=pool)
    else:
        rig.reclaimer.pool(pool if claimed_by == "pool" else address(pool))
    outcome(in_thread(lambda: (rig.reclaimer.retire(second, NOW, pool=pool), rig.settle())))
    assert frees(rig) == []
    assert rig.gone(second) == [second]
    assert frees(rig)[0].thread == threading.get_ident()
    rig.reclaimer.retire(pool, NOW)


def test_a_pool_with_a_lock_is_freed_by_any_thread_that_gets_it(rig):
    pool, lock, locked = rig.reclaimer.track(rig.command_pool()), threading.Lock(), []
    rig.spy.before("vkFreeCommandBuffers", lambda _: locked.append(lock.locked()))
    rig.reclaimer.pool(pool, lock=lock)
    with lock:
        rig.reclaimer.retire_many(rig.command_buffers(pool.handle, 2), NOW, pool=pool)
        rig.settle()
        assert locked == []
        drain = in_thread(rig.reclaimer.drain_sync, PATIENCE)
    outcome(drain)
    assert (locked, lock.locked()) == ([True], False)


def test_a_finalizer_does_not_claim_a_pool(rig):
    pool = rig.reclaimer.track(rig.command_pool()).handle
    [commands] = rig.command_buffers(pool, 1)

    class Wrapper:
        def __del__(self):
            rig.reclaimer.retire(commands, NOW, pool=pool)

    Wrapper()
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(commands) == []
    rig.reclaimer.pool(pool)
    assert rig.gone(commands) == [commands]


def suspended_until_closed(callback):
    def body():
        try:
            yield
        finally:
            callback(None)

    generator = body()
    next(generator)
    return generator


@pytest.mark.parametrize("finalizer", ["weakref", "ffi.gc", "generator"])
def test_nothing_that_the_cycle_collector_runs_claims_a_pool(rig, finalizer):
    pool = rig.reclaimer.track(rig.command_pool()).handle
    [commands] = rig.command_buffers(pool, 1)

    def retire(_):
        rig.reclaimer.retire(commands, NOW, pool=pool)

    def garbage(): ...

    garbage.cycle = garbage
    reference = weakref.ref(garbage, retire if finalizer == "weakref" else None)
    if finalizer == "ffi.gc":
        garbage.member = vk.ffi.gc(commands, retire)
    elif finalizer == "generator":
        garbage.member = suspended_until_closed(retire)
    del garbage
    gc.collect()
    assert (reference(), rig.reclaimer.statistics().pending) == (None, 1)
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(commands) == []
    [later] = rig.command_buffers(pool, 1)
    rig.reclaimer.retire(later, NOW, pool=pool)
    assert rig.gone(commands, later) == [commands, later]


@pytest.mark.parametrize("then", ["claim", "close"])
def test_the_frees_of_an_ended_thread_wait_for_a_new_claim_or_close(rig, then):
    pool = rig.command_pool()
    [commands] = rig.command_buffers(pool, 1)
    outcome(in_thread(rig.reclaimer.retire, commands, NOW, pool=pool))
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(commands) == []
    if then == "claim":
        rig.reclaimer.pool(pool)
        assert rig.gone(commands) == [commands]
    rig.reclaimer.close()
    assert rig.spy.count(commands) == 1
    vk.vkDestroyCommandPool(rig.gpu.device, pool, None)


def test_a_retired_pool_waits_for_its_children_and_none_is_freed(rig):
    timeline, pool = rig.reclaimer.timeline(), rig.descriptor_pool(can_free=False)
    pending, *others = rig.descriptor_sets(pool, 3)
    used, held = (rig.reclaimer.track(handle, pool=pool) for handle in others)
    (holder, buffer), late = rig.tracked(2), rig.descriptor_sets(pool, 1)[0]
    handles = [holder.handle, pool, buffer.handle]
    holder.hold(held)
    used.hold(buffer)
    used.use(timeline.at(2))
    buffer.retire()
    rig.reclaimer.retire(pending, timeline.at(1), pool=pool)
    rig.reclaimer.retire(pool, NOW)
    for again in (used.retire, lambda: rig.reclaimer.retire(late, NOW, pool=pool)):
        with pytest.raises(AlreadyRetiredError):
            again()
    timeline.signal(1)
    assert rig.gone(*handles) == []
    holder.retire()
    assert rig.gone(*handles) == handles[:1]
    timeline.signal(2)
    assert (set(rig.gone(*handles)), frees(rig)) == (set(handles), [])
    assert (used.destroyed, held.destroyed, rig.reclaimer.statistics().pending) == (True, True, 0)


def test_children_that_are_already_due_go_with_the_pool(make_rig):
    rig = make_rig(background=False)
    pool = rig.command_pool()
    rig.reclaimer.retire_many(rig.command_buffers(pool, 3), NOW, pool=pool)
    outcome(in_thread(rig.reclaimer.collect))
    rig.reclaimer.retire(pool, NOW)
    assert (rig.reclaimer.collect(), frees(rig)) == (4, [])


def test_pools_whose_children_hold_each_other_and_their_pools_still_go(rig):
    pools = [rig.reclaimer.track(rig.command_pool()) for _ in range(2)]
    children = [
        [rig.reclaimer.track(child, pool=pool) for child in rig.command_buffers(pool.handle, 3)]
        for pool in pools
    ]
    children[0][0].hold(children[1][1], children[0][1], pools[0])
    children[1][0].hold(children[0][1])
    pools[1].hold(children[1][2])
    handles = handles_of(pools)
    rig.reclaimer.retire_many(pools)
    assert set(rig.gone(*handles)) == set(handles)
    assert rig.reclaimer.statistics().pending == 0


def test_a_pool_reset_forgets_its_sets_and_keeps_their_holds_until_their_uses(rig):
    pool, point = rig.reclaimer.track(rig.descriptor_pool()), rig.reclaimer.timeline().at(1)
    [buffer], (live, pending, due) = rig.tracked(1), rig.descriptor_sets(pool.handle, 3)
    live = rig.reclaimer.track(live, pool=pool, holds=[buffer])
    live.use(point)
    buffer.retire()
    rig.reclaimer.retire(pending, point, pool=pool)
    rig.reclaimer.retire(due, NOW, pool=pool)
    outcome(in_thread(rig.settle))
    rig.reclaimer.forget_sets(pool)
    vk.vkResetDescriptorPool(rig.gpu.device, pool.handle, 0)
    rig.settle()
    assert (live.destroyed, buffer.destroyed) == (True, False)
    point.timeline.signal(1)
    rig.settle()
    assert (buffer.destroyed, frees(rig), rig.reclaimer.statistics().pending) == (True, [], 0)


def test_create_many_tracks_each_child_with_the_pool_from_its_info(rig):
    pool = rig.reclaimer.track(rig.command_pool())
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=3)
    children = rig.reclaimer.create_many(vk.vkAllocateCommandBuffers, info)
    assert [child.kind for child in children] == [Kind.COMMAND_BUFFER] * 3
    rig.reclaimer.retire_many(children)
    rig.settle()
    assert [(call.pool, len(call.handles)) for call in frees(rig)] == [(address(pool.handle), 3)]


def test_the_collection_of_an_owner_does_not_claim_a_pool(rig):
    pool, owner = rig.reclaimer.track(rig.command_pool()).handle, threading.Event()
    [commands] = rig.command_buffers(pool, 1)
    owners = [owner]
    outcome(in_thread(lambda: rig.reclaimer.track(commands, pool=pool, owner=owners.pop())))
    del owner
    assert rig.gone(commands) == []
    rig.reclaimer.pool(pool)
    assert rig.gone(commands) == [commands]


@pytest.mark.parametrize("how", ["track", "create"])
def test_a_new_pool_does_not_inherit_the_thread_of_an_old_one_with_its_value(rig, how):
    pool = rig.command_pool()
    earlier, commands = rig.command_buffers(pool, 2)
    rig.reclaimer.retire(earlier, NOW, pool=pool)
    rig.reclaimer.drain_sync(PATIENCE)

    def start_again():  # To the reclaimer, this is what a reused value looks like.
        if how == "track":
            rig.reclaimer.track(pool)
        else:
            rig.reclaimer.create(lambda _device, _allocator: pool)
        rig.reclaimer.retire(commands, NOW, pool=pool)

    outcome(in_thread(start_again))
    assert rig.gone(commands) == []


def test_close_does_not_free_into_a_pool_while_its_thread_does(make_rig):
    rig = make_rig(background=False, shutdown_timeout=600)
    pool = rig.command_pool()
    first, second = rig.command_buffers(pool, 2)
    entered, proceed = rig.block("vkFreeCommandBuffers")

    def work():
        rig.reclaimer.track(second, pool=pool)
        rig.reclaimer.retire(first, NOW, pool=pool)
        rig.reclaimer.collect()

    working = in_thread(work)
    assert entered.wait(PATIENCE)
    closing = in_thread(rig.reclaimer.close)
    rig.spy.wait_for(lambda: rig.reclaimer.statistics().live == 0)
    rig.reclaimer.collect()
    while_blocked = rig.spy.count(second)
    proceed.set()
    outcome(working), outcome(closing)
    assert (while_blocked, rig.spy.count(second)) == (0, 1)
    vk.vkDestroyCommandPool(rig.gpu.device, pool, None)


async def test_a_drain_ends_when_the_thread_that_it_waits_for_does(rig):
    pool = rig.reclaimer.track(rig.command_pool()).handle
    retired, leave = threading.Event(), threading.Event()

    def work():
        rig.reclaimer.retire(rig.command_buffers(pool, 1)[0], NOW, pool=pool)
        retired.set()
        leave.wait(PATIENCE)

    working = in_thread(work)
    assert retired.wait(PATIENCE)
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as nursery:
            nursery.start_soon(rig.reclaimer.drain)
            await until_blocked()
            leave.set()
    outcome(working)
    assert rig.reclaimer.statistics().pending == 1


def test_what_a_command_buffer_held_keeps_its_place_before_a_callback(make_rig):
    rig = make_rig(background=False)
    host, [buffer], seen = rig.reclaimer.host_timeline(), rig.tracked(1), []
    pool = rig.reclaimer.track(rig.command_pool()).handle
    commands = rig.reclaimer.track(rig.command_buffers(pool, 1)[0], pool=pool, holds=[buffer])
    rig.reclaimer.retire_many([commands, buffer], host.at(1))
    rig.reclaimer.defer(lambda: seen.append(buffer.destroyed), host.at(1))
    host.signal(1)
    rig.reclaimer.collect()
    assert seen == [True]


def test_a_pools_point_covers_what_its_child_holds_though_that_holds_the_pool(rig):
    pool, point = rig.reclaimer.track(rig.command_pool()), rig.reclaimer.timeline().at(1)
    [buffer] = rig.tracked(1, holds=[pool])
    rig.reclaimer.track(rig.command_buffers(pool.handle, 1)[0], pool=pool, holds=[buffer])
    handles = handles_of([buffer, pool])
    buffer.retire()
    pool.retire(point)
    assert rig.gone(*handles) == []
    point.timeline.signal(1)
    assert rig.gone(*handles) == handles


def create_descriptor_pool(rig, can_free, form=lambda info: info):
    size = vk.VkDescriptorPoolSize(vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 16)
    info = vk.VkDescriptorPoolCreateInfo(flags=int(can_free), maxSets=16, pPoolSizes=[size])
    return rig.reclaimer.create(vk.vkCreateDescriptorPool, form(info))


@pytest.mark.parametrize(
    "form", [lambda info: info, lambda info: [info], vk.ffi.addressof], ids=range(3)
)
def test_a_set_of_a_pool_without_the_free_flag_is_never_freed(rig, form):
    pool, timeline = create_descriptor_pool(rig, False, form), rig.reclaimer.timeline()
    first, raw, live = rig.descriptor_sets(pool.handle, 3)
    [buffer] = rig.tracked(1)
    retired = rig.reclaimer.track(first, pool=pool, holds=[buffer])
    rig.reclaimer.track(live, pool=pool)
    buffer.retire()
    retired.retire(timeline.at(1))
    rig.reclaimer.retire(raw, NOW, pool=pool.handle)
    rig.settle()
    assert (retired.destroyed, buffer.destroyed) == (False, False)
    timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    assert (retired.destroyed, buffer.destroyed, pool.destroyed) == (True, True, False)
    rig.reclaimer.close()
    assert (rig.calls("vkFreeDescriptorSets"), len(rig.calls("vkDestroyDescriptorPool"))) == ([], 1)


@pytest.mark.parametrize("how", ["create", "track"])
@needs_allocator_calls
def test_the_next_pool_with_its_handle_value_frees_its_sets(make_gpu, make_rig, how):
    rig = make_rig(make_gpu(validation=False), background=False)
    allocator, size = RepeatingAllocator(), vk.VkDescriptorPoolSize(0, 1)
    create = functools.partial(rig.reclaimer.create, allocator=allocator.callbacks)
    info = vk.VkDescriptorPoolCreateInfo(maxSets=1, pPoolSizes=[size])
    old = create(vk.vkCreateDescriptorPool, info).detach()
    vk.vkDestroyDescriptorPool(rig.gpu.device, old, allocator.callbacks)
    info.flags = vk.VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT
    if how == "create":
        new = create(vk.vkCreateDescriptorPool, info).handle
    else:
        new = vk.vkCreateDescriptorPool(rig.gpu.device, info, allocator.callbacks)
        rig.reclaimer.track(new, allocator=allocator.callbacks)
    rig.reclaimer.retire(rig.descriptor_sets(new, 1)[0], NOW, pool=new)
    rig.settle()
    rig.reclaimer.close()
    assert (new, len(rig.calls("vkFreeDescriptorSets"))) == (old, 1)


def test_create_finds_the_pool_in_a_list_of_one_struct(rig):
    pool = rig.reclaimer.track(rig.command_pool())
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=1)

    def allocate(device, infos):
        return vk.vkAllocateCommandBuffers(device, infos[0])

    rig.reclaimer.create(allocate, [info]).retire()
    rig.settle()
    assert len(rig.calls("vkFreeCommandBuffers")) == 1


@pytest.mark.parametrize("kind", [Kind.COMMAND_BUFFER, Kind.DESCRIPTOR_SET], ids=lambda k: k.name)
def test_a_due_child_lets_go_of_its_holds_while_its_pools_thread_is_idle(make_rig, kind):
    rig = make_rig(max_pending_bytes=100)
    is_set = kind is Kind.DESCRIPTOR_SET
    pool = rig.reclaimer.track(rig.descriptor_pool() if is_set else rig.command_pool())
    [handle] = (rig.descriptor_sets if is_set else rig.command_buffers)(pool.handle, 1)
    [buffer], point, seen = rig.tracked(1, size=100), rig.reclaimer.timeline().at(1), []
    child = rig.reclaimer.track(handle, pool=pool, holds=[buffer], size=100)
    rig.reclaimer.defer(lambda: seen.append(child.destroyed), child)
    buffer.retire()
    child.retire(point)
    outcome(in_thread(rig.settle))
    assert not buffer.destroyed
    point.timeline.signal(1)

    def reserve():
        with rig.reclaimer.reserve_sync(100, PATIENCE):
            rig.settle()

    outcome(in_thread(reserve))
    assert (buffer.destroyed, frees(rig), seen) == (True, [], [])
    rig.settle()
    assert seen == [True]


@pytest.mark.parametrize("state", ["live", "pending", "due", "held"])
def test_a_callback_that_waits_for_a_set_runs_after_forget_sets(rig, state):
    pool, point = rig.reclaimer.track(rig.descriptor_pool()), rig.reclaimer.timeline().at(1)
    child = rig.reclaimer.track(rig.descriptor_sets(pool.handle, 1)[0], pool=pool)
    [holder], seen = rig.tracked(1, holds=[child] * (state == "held")), []
    rig.reclaimer.defer(lambda: seen.append(child.destroyed), child)
    (holder if state == "held" else child).use(point)
    if state != "live":
        child.retire()
    if state == "due":
        point.timeline.signal(1)
        outcome(in_thread(rig.settle))
    rig.reclaimer.forget_sets(pool)
    if state != "due":
        rig.settle()
        assert seen == []
        point.timeline.signal(1)
    rig.settle()
    assert seen == [True]
