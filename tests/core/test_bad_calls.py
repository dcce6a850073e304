"""A bad call names its cause and changes nothing."""

import types

import pytest
import vulkan as vk

import reclaim
from reclaim import NOW, AlreadyRetiredError, Kind, UnsupportedKindError

from support import address

BAD_CALLS = {
    "no after": (lambda c: c.r.retire(c.raw), ValueError, "after.*NOW"),
    "no after for many": (lambda c: c.r.retire_many([c.live, c.raw]), ValueError, "after"),
    "no after for a callback": (lambda c: c.r.defer(print, None), ValueError, "after"),
    "a number as after": (lambda c: c.r.retire(c.raw, 3), TypeError, r"timeline\.at"),
    "a timeline as after": (lambda c: c.live.retire(c.point.timeline), TypeError, "Point"),
    "one bad point": (lambda c: c.live.retire([c.point, "x"]), TypeError, "Point"),
    "no kind": (lambda c: c.r.retire(address(c.raw), NOW), TypeError, "kind="),
    "wrong kind": (lambda c: c.r.retire(c.raw, NOW, kind=Kind.IMAGE), ValueError, "VkImage"),
    "wrong kind of tracked": (
        lambda c: c.r.retire(address(c.live.handle), NOW, kind=Kind.IMAGE),
        ValueError,
        "tracked",
    ),
    "unknown kind": (lambda c: c.r.track(address(c.raw), kind=3), ValueError, "kind 3"),
    "text as kind": (lambda c: c.r.retire(c.raw, NOW, kind="buffer"), TypeError, "Kind"),
    "a device": (lambda c: c.r.retire(c.gpu.device, NOW), TypeError, "VkDevice"),
    "a pointer": (lambda c: c.r.retire(vk.ffi.new("VkBuffer *"), NOW), TypeError, r"\[0\]"),
    "text as handle": (lambda c: c.r.retire("7", NOW, kind=9), TypeError, "str"),
    "a bool as handle": (lambda c: c.r.retire(True, NOW, kind=9), TypeError, "bool"),
    "negative handle": (lambda c: c.r.retire(-1, NOW, kind=9), ValueError, "64"),
    "huge handle": (lambda c: c.r.retire(2**64, NOW, kind=9), ValueError, "64"),
    "negative size": (lambda c: c.r.retire(c.raw, NOW, size=-1), ValueError, "size"),
    "fractional size": (lambda c: c.r.track(c.raw, size=1.5), TypeError, "size"),
    "tracking null": (lambda c: c.r.track(None, kind=9), ValueError, "null"),
    "tracking a resource": (lambda c: c.r.track(c.live), TypeError, "already tracked"),
    "a number as name": (lambda c: c.r.track(c.raw, name=1), TypeError, "name"),
    "an unreferenceable owner": (lambda c: c.r.track(c.raw, owner=1), TypeError, "weak"),
    "foreign point": (lambda c: c.r.retire(c.raw, c.foreign_point), ValueError, "another"),
    "foreign use": (lambda c: c.live.use(c.foreign_point), ValueError, "another"),
    "foreign resource": (lambda c: c.r.retire(c.foreign), ValueError, "another"),
    "foreign hold": (lambda c: c.live.hold(c.foreign), ValueError, "another"),
    "other allocator": (
        lambda c: c.r.retire(c.live, allocator=reclaim.CountingAllocator()),
        ValueError,
        "allocator",
    ),
    "empty allocator": (
        lambda c: c.r.retire(c.raw, NOW, allocator=vk.ffi.new("VkAllocationCallbacks *")),
        ValueError,
        "pfnFree",
    ),
    "no allocator at all": (lambda c: c.r.track(c.raw, allocator=c.raw), TypeError, "Callbacks"),
    "a pool for a buffer": (lambda c: c.r.retire(c.raw, NOW, pool=1), ValueError, "no pool"),
    "no pool": (lambda c: c.r.retire(64, NOW, kind=Kind.COMMAND_BUFFER), ValueError, "pool="),
    "a buffer as pool": (lambda c: c.r.pool(c.raw), ValueError, "no command pool"),
    "second retire": (lambda c: c.r.retire(c.pending, NOW), AlreadyRetiredError, "VkBuffer 0x"),
    "second retire, untyped": (lambda c: c.r.retire(address(c.pending)), AlreadyRetiredError, "0x"),
    "second retire of a resource": (lambda c: c.retired.retire(), AlreadyRetiredError, "'old'"),
    "pending among many": (
        lambda c: c.r.retire_many([c.raw, c.live, c.pending], NOW),
        AlreadyRetiredError,
        "already",
    ),
    "twice in an array": (
        lambda c: c.r.retire_many(vk.ffi.new("VkBuffer[]", [c.raw, c.raw]), NOW),
        AlreadyRetiredError,
        "twice",
    ),
    "a resource twice": (lambda c: c.r.retire_many([c.live] * 2), AlreadyRetiredError, "twice"),
    "one handle as many": (lambda c: c.r.retire_many(c.raw, NOW), TypeError, "iterable"),
    "use after retire": (lambda c: c.retired.use(c.point), AlreadyRetiredError, "used"),
    "holding the retired": (lambda c: c.live.hold(c.retired), AlreadyRetiredError, "held"),
    "holding the untracked": (lambda c: c.live.hold(c.raw), ValueError, "tracked"),
    "bad holds": (lambda c: c.r.track(c.raw, holds=[c.retired]), AlreadyRetiredError, "held"),
    "detaching the retired": (lambda c: c.retired.detach(), AlreadyRetiredError, "detached"),
    "no callable": (lambda c: c.r.defer(3, NOW), TypeError, "callable"),
    "an async callback": (lambda c: c.r.defer(c.r.drain, NOW), TypeError, "async"),
    "negative budget": (lambda c: c.r.collect(-1), ValueError, "budget"),
    "NaN timeout": (lambda c: c.r.drain_sync(float("nan")), ValueError, "timeout"),
    "negative value": (lambda c: c.point.timeline.at(-1), ValueError, "value"),
    "the lost value": (lambda c: c.point.timeline.at(2**64 - 1), ValueError, "value"),
    "a signal that is no rise": (lambda c: c.point.timeline.signal(0), ValueError, "rise"),
    "a buffer as semaphore": (lambda c: c.r.timeline(c.raw), ValueError, "VkSemaphore"),
    "a device as queue": (lambda c: c.r.queue(c.gpu.device), TypeError, "VkQueue"),
    "a queue as device": (lambda c: reclaim.Reclaimer(c.gpu.queue), TypeError, "VkDevice"),
    "a null device": (lambda c: reclaim.Reclaimer(0), ValueError, "null"),
    "a dict as config": (lambda c: reclaim.Reclaimer(c.gpu.device, {}), TypeError, "Config"),
}


@pytest.mark.parametrize(("call", "error", "cause"), BAD_CALLS.values(), ids=BAD_CALLS)
def test_a_bad_call_is_refused_and_changes_nothing(make_rig, call, error, cause):
    rig, other = make_rig(background=False), make_rig(background=False)
    (raw, pending), point = rig.buffers(2), rig.reclaimer.timeline().at(1)
    case = types.SimpleNamespace(
        r=rig.reclaimer,
        gpu=rig.gpu,
        raw=raw,
        pending=pending,
        point=point,
        live=rig.tracked(1)[0],
        retired=rig.tracked(1, name="old")[0],
        foreign=other.tracked(1)[0],
        foreign_point=other.reclaimer.timeline().at(1),
    )
    rig.reclaimer.retire_many([pending, case.retired], point)
    with pytest.raises(error, match=cause):
        call(case)
    statistics = rig.reclaimer.statistics()
    assert (statistics.live, statistics.pending, rig.reclaimer.collect()) == (1, 2, 0)
    rig.reclaimer.retire_many([raw, case.live], NOW)
    assert rig.reclaimer.collect() == 2


def test_a_kind_that_the_device_lacks_names_what_to_enable(make_gpu, make_rig):
    rig = make_rig(gpu=make_gpu(timeline_semaphores=False))
    with pytest.raises(UnsupportedKindError, match=r"VK_EXT_shader_object.*shaderObject"):
        rig.reclaimer.retire(64, NOW, kind=Kind.SHADER_EXT)
    assert rig.reclaimer.statistics().pending == 0


def test_a_device_without_timeline_semaphores_attaches_and_refuses_timelines(make_gpu, make_rig):
    rig = make_rig(gpu=make_gpu(timeline_semaphores=False))
    with pytest.raises(UnsupportedKindError, match="timelineSemaphore"):
        rig.reclaimer.timeline()
    with pytest.raises(UnsupportedKindError, match="host_timeline"):
        rig.reclaimer.queue(rig.gpu.queue)
    assert rig.spy.calls == []


def test_create_destroys_what_it_cannot_return(rig):
    pool = rig.reclaimer.track(rig.command_pool())
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=2)
    with pytest.raises(ValueError, match="create_many"):
        rig.reclaimer.create(vk.vkAllocateCommandBuffers, info)
    rig.settle()
    assert [len(call.handles) for call in rig.calls("vkFreeCommandBuffers")] == [2]


def test_create_checks_its_arguments_before_it_makes_anything(rig):
    with pytest.raises(ValueError, match="size"):
        rig.reclaimer.create(lambda *_: pytest.fail("it was called"), size=-1)
