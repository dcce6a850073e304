"""What a running `create` keeps, and what a failed one leaves."""

import ctypes
import enum
import functools
import threading

import pytest
import vulkan as vk
import vulkan._vulkan as binding

import reclaim
from reclaim import AlreadyRetiredError, Kind
from reclaim._workloads.compute import Compute

from rig import OUT_OF_DEVICE_MEMORY, PATIENCE, in_thread, outcome, words_of
from support import require

COMPILE_REQUIRED, INCOMPATIBLE_BINARY = 1000297000, 1000482000


class SlowCreate:
    """A create function that stays in its call until `proceed` is set."""

    def __init__(self, gpu):
        self.gpu, self.entered, self.proceed = gpu, threading.Event(), threading.Event()

    def __call__(self, _device, *arguments):
        self.arguments = arguments[:-1]
        self.entered.set()
        assert self.proceed.wait(PATIENCE)
        return self.gpu.create_buffer()

    def start(self, reclaimer, *arguments, **options):
        self.future = in_thread(reclaimer.create, self, *arguments, **options)
        assert self.entered.wait(PATIENCE)

    def finish(self):
        self.proceed.set()
        return outcome(self.future)


def new_cache(rig):
    return rig.reclaimer.create(vk.vkCreatePipelineCache, vk.VkPipelineCacheCreateInfo())


FORMS = {
    "Resource": lambda cache: cache.handle,
    "handle": lambda cache: cache.handle,
    "int": lambda cache: cache._value,
    "IntEnum": lambda cache: enum.IntEnum("Handles", {"CACHE": cache._value}).CACHE,
    "c_void_p": lambda cache: ctypes.c_void_p(cache._value),
    "ctypes pointer": lambda cache: ctypes.cast(cache._value, ctypes.POINTER(ctypes.c_char)),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_argument_outlasts_the_call_and_no_more(rig, form):
    cache, slow = new_cache(rig), SlowCreate(rig.gpu)
    plain = FORMS[form](cache)
    slow.start(rig.reclaimer, cache if form == "Resource" else plain)
    cache.retire(reclaim.NOW)
    rig.settle()
    during = cache.destroyed
    slow.finish()
    rig.settle()
    assert (slow.arguments, during, cache.destroyed) == ((plain,), False, True)


def test_a_hold_that_is_retired_during_the_call_passes_to_the_new_object(rig):
    [held], slow = rig.tracked(1), SlowCreate(rig.gpu)
    slow.start(rig.reclaimer, holds=[held])
    held.retire()
    rig.settle()
    made = slow.finish()
    rig.settle()
    assert not held.destroyed
    made.retire()
    rig.settle()
    assert held.destroyed


@pytest.mark.parametrize("way", ["by position", "after a None", "None alone"])
def test_an_allocator_in_vulkans_own_place_is_recorded(rig, way):
    allocator = None if way == "None alone" else reclaim.CountingAllocator()
    last, named = (None, allocator) if way == "after a None" else (allocator, None)
    rig.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo(), last, allocator=named).retire()
    rig.settle()
    assert rig.calls("vkDestroyEvent")[0].allocator == (allocator and words_of(allocator))


def test_an_allocator_that_is_given_twice_is_refused(rig):
    allocator = reclaim.CountingAllocator()
    with pytest.raises(TypeError, match="given twice"):
        rig.reclaimer.create(
            vk.vkCreateEvent, vk.VkEventCreateInfo(), allocator, allocator=allocator
        )


def test_a_retired_argument_or_hold_is_refused_before_the_call(rig):
    cache, point = new_cache(rig), rig.reclaimer.host_timeline().at(1)
    cache.retire(point)
    with pytest.raises(AlreadyRetiredError, match="cannot be passed to create"):
        rig.reclaimer.create(pytest.fail, cache)
    with pytest.raises(AlreadyRetiredError, match="cannot be held"):
        rig.reclaimer.create(pytest.fail, holds=[cache])


def test_a_resource_of_another_reclaimer_is_refused(make_rig):
    with pytest.raises(ValueError, match="another reclaimer"):
        make_rig().reclaimer.create(pytest.fail, new_cache(make_rig()))


def test_a_block_keeps_the_module_of_a_background_compile(either_rig):
    rig, reclaimer = either_rig, either_rig.reclaimer
    with Compute(rig.gpu) as work:
        module = reclaimer.track(work.create_shader_module())
        with reclaimer.recording():
            outcome(in_thread(module.retire))
            rig.settle()
            assert not module.destroyed
            reclaimer.retire(work.create_pipeline(module.handle, 1))
        rig.settle()
        assert module.destroyed


@pytest.mark.parametrize("device_idle", [False, True])
def test_close_waits_for_a_running_create_and_destroys_its_object(
    make_rig, background, device_idle
):
    rig = make_rig(background=background, shutdown_timeout=0)
    cache, slow = new_cache(rig), SlowCreate(rig.gpu)
    slow.start(rig.reclaimer, cache)
    closing = in_thread(rig.reclaimer.close, device_idle=device_idle)
    rig.wait_until_closing()
    during = cache.destroyed, closing.done()
    made = slow.finish()
    outcome(closing)
    assert (during, cache.destroyed, made.destroyed) == ((False, False), True, True)


def test_a_drain_inside_a_create_does_not_wait_for_what_that_names(rig):
    cache = new_cache(rig)

    def make(*_):
        cache.retire()
        rig.reclaimer.drain_sync(PATIENCE)
        assert not cache.destroyed
        return rig.gpu.create_buffer()

    assert rig.reclaimer.create(make, cache).kind is Kind.BUFFER


def test_close_from_inside_a_create_is_refused(rig):
    with pytest.raises(RuntimeError, match="would wait for the create"):
        rig.reclaimer.create(lambda *_: rig.reclaimer.close())


def partly_failing(command, kind, make, result):
    """The binding's `command`, on a driver that makes all but the second object of three."""

    @vk.ffi.callback("PFN_" + command)
    def driver(*arguments):
        for position in 0, 2:
            arguments[-1][position] = vk.ffi.cast(kind.type_name, make())
        return result

    return getattr(binding, "_wrap_" + command)(driver)


def with_another_error(_reclaimer, function, *arguments):
    try:
        return function(*arguments)
    except Exception as error:
        raise LookupError from error


CALLERS = {
    "directly": None,
    "a wrapper": lambda _reclaimer, function, *arguments: function(*arguments),
    "another error": with_another_error,
    "another create": lambda r, function, *arguments: r.create_many(function, *arguments[1:-1]),
}


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize("result", [COMPILE_REQUIRED, INCOMPATIBLE_BINARY, OUT_OF_DEVICE_MEMORY])
@pytest.mark.parametrize("kind", [Kind.PIPELINE, Kind.SHADER_EXT], ids=lambda kind: kind.name)
def test_a_batch_that_is_partly_made_leaks_nothing(rig, kind, result, caller):
    require(rig.gpu, kind)
    with Compute(rig.gpu) as work, rig.reclaimer.track(work.create_shader_module()) as module:
        if kind is Kind.PIPELINE:
            command, arguments = "vkCreateRayTracingPipelinesNV", (new_cache(rig), 3, None)
            make = functools.partial(work.create_pipeline, module.handle, 1)
        else:
            command, arguments = "vkCreateShadersEXT", (3, None)
            make = functools.partial(work.create_shader, 1)
        function = partly_failing(command, kind, make, result)
        if CALLERS[caller]:
            function = functools.partial(CALLERS[caller], rig.reclaimer, function)
        with pytest.raises((vk.VkError, vk.VkException, LookupError)) as caught:
            rig.reclaimer.create_many(function, *arguments)
        rig.settle()
    error = caught.value.__cause__ or caught.value
    assert (error.result, len(rig.calls(kind.commands[0]))) == (result, 2)


def test_the_error_of_a_single_object_carries_the_drivers_result(rig):
    driver = vk.ffi.callback("PFN_vkCreatePrivateDataSlot", lambda *_: OUT_OF_DEVICE_MEMORY)
    with pytest.raises(vk.VkErrorOutOfDeviceMemory) as caught:
        rig.reclaimer.create(binding._wrap_vkCreatePrivateDataSlot(driver), None)
    assert (caught.value.result, rig.reclaimer.statistics().live) == (OUT_OF_DEVICE_MEMORY, 0)


def test_a_failed_call_lets_go_of_what_it_named(rig):
    cache, [held] = new_cache(rig), rig.tracked(1)
    with pytest.raises(ZeroDivisionError) as caught:  # Its traceback keeps the call's frames.
        rig.reclaimer.create(lambda *_: 1 / 0, cache, holds=[held])
    rig.reclaimer.retire_many([cache, held])
    rig.settle()
    assert (cache.destroyed, held.destroyed, hasattr(caught.value, "result")) == (True, True, False)


def test_a_device_among_the_arguments_is_named_as_the_mistake(rig):
    for rest in (), (None,):
        with pytest.raises(TypeError, match="vkCreateEvent the device itself; leave it out"):
            rig.reclaimer.create(vk.vkCreateEvent, rig.gpu.device, vk.VkEventCreateInfo(), *rest)


@pytest.mark.parametrize("has_made_it", [True, False])
def test_ctrl_c_in_the_binding_reports_an_object_that_may_have_leaked(
    rig, monkeypatch, has_made_it
):
    call, made = binding._callApi, []

    def interrupted(function, *arguments):
        if has_made_it:
            call(function, *arguments)
            made.append(arguments[-1][0])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012
        patch.setattr(binding, "_callApi", interrupted)
        rig.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo())
    rig.settle()
    notes = getattr(caught.value, "__notes__", [])
    assert (rig.spy.destroyed, len(notes)) == ([], len(made))
    for event in made:
        assert f"If it made [{event!r}], that has leaked" in notes[0]
        vk.vkDestroyEvent(rig.gpu.device, event, None)
