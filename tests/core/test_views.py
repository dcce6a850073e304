"""Retired memory stays while a view of it is alive."""

import gc
import importlib
import threading

import pytest
import vulkan as vk

import reclaim
from reclaim import NOW, AlreadyRetiredError, ClosedError, ReclaimError, ShutdownTimeoutError

from rig import PATIENCE, in_thread, open_rig, outcome, run_program
from support import needs_numpy

MEMORY_MAP_FAILED = -5


def array_of(view):
    return importlib.import_module("numpy").frombuffer(view, "uint8")


DERIVED = [
    pytest.param(lambda view: view, id="the view"),
    pytest.param(lambda view: view[16:32].cast("I"), id="a slice"),
    pytest.param(vk.ffi.from_buffer, id="cffi"),
    pytest.param(lambda view: array_of(view).reshape(64, 64).T[3], id="numpy", marks=needs_numpy),
    pytest.param(
        lambda view: importlib.import_module("numpy").from_dlpack(array_of(view)),
        id="DLPack",
        marks=needs_numpy,
    ),
]


@pytest.mark.parametrize("after", [None, NOW], ids=["no after", "NOW"])
@pytest.mark.parametrize("derive", DERIVED)
def test_memory_goes_with_its_last_view_and_with_no_call(either_rig, derive, after):
    rig, memory = either_rig, either_rig.memory()
    results = [derive(memory.map()), derive(memory.map())]
    memory.retire(after)
    for _ in range(2):
        rig.settle()
        assert not memory.destroyed
        assert results[-1][0] is not None
        outcome(in_thread(lambda: results.pop() is None))
    rig.spy.wait_for(lambda: memory.destroyed)
    assert (len(rig.calls("vkMapMemory")), rig.spy.count(memory)) == (1, 1)


def test_views_share_the_bytes_that_the_gpu_writes(rig):
    usage = vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT
    with (
        rig.memory(256) as memory,
        rig.reclaimer.create(vk.vkCreateBuffer, vk.VkBufferCreateInfo(size=256, usage=usage)) as b,
    ):
        vk.vkBindBufferMemory(rig.gpu.device, b.handle, memory.handle, 0)
        whole, part, rest = memory.map(), memory.map(8, 4), memory.map(offset=252)
        whole[:] = bytes(range(256))
        with rig.queue().commands() as cmd:
            vk.vkCmdFillBuffer(cmd.handle, b.handle, 8, 4, 0x07070707)
            cmd.submit().wait_sync(PATIENCE)
    assert (bytes(part), list(rest), whole[7]) == (b"\7" * 4, [252, 253, 254, 255], 7)


def test_a_released_view_keeps_nothing(rig):
    with rig.memory() as memory, memory.map() as view:
        view[0] = 1
    rig.settle()
    assert memory.destroyed


def test_memory_whose_views_have_gone_still_waits_for_the_gpu(rig):
    gate = rig.gate_queue()
    with rig.memory() as memory, rig.queue().commands() as cmd:
        view = memory.map()
        cmd.submit()
    del view
    rig.settle()
    assert not memory.destroyed
    rig.finish_work(gate)
    assert memory.destroyed


def test_memory_that_a_live_buffer_holds_can_be_mapped_though_retired(rig):
    with rig.memory() as memory:
        [buffer] = rig.tracked(1, holds=[memory])
    view = memory.map()
    buffer.retire()
    rig.settle()
    assert (buffer.destroyed, memory.destroyed, len(view)) == (True, False, 4096)


def test_threads_that_map_at_once_share_one_mapping(rig):
    memory, (entered, proceed) = rig.memory(), rig.block("vkMapMemory")
    first = in_thread(lambda: memory.map().nbytes)
    assert entered.wait(PATIENCE)
    others = [in_thread(lambda: memory.map(1).nbytes) for _ in range(4)]
    proceed.set()
    assert [outcome(each) for each in (first, *others)] == [4096, *[4095] * 4]
    assert len(rig.calls("vkMapMemory")) == 1


def test_ten_thousand_views(rig):
    with rig.memory() as memory:
        views = [memory.map(number % 4096, 1) for number in range(10_000)]
    del views[1:]
    rig.settle()
    assert not memory.destroyed
    views.clear()
    rig.settle()
    assert memory.destroyed


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((4097,), ValueError, "outside"),
        ((4000, 97), ValueError, "outside.*which has 4096"),
        ((0, 2**64 - 1), ValueError, "size"),
        ((-1,), ValueError, "offset"),
        ((0, -2), ValueError, "size"),
        ((0, vk.VK_WHOLE_SIZE), ValueError, "VK_WHOLE_SIZE, leave it out"),
        ((0.5,), TypeError, "offset"),
        ((0, "4"), TypeError, "size"),
    ],
)
def test_a_bad_range_is_refused_and_keeps_nothing(rig, arguments, error, cause):
    with rig.memory() as memory, pytest.raises(error, match=cause):
        memory.map(*arguments)
    rig.settle()
    assert (memory.destroyed, rig.calls("vkMapMemory")) == (True, [])


def test_memory_that_create_did_not_allocate_needs_a_size(rig):
    memory = rig.reclaimer.track(rig.memory().detach(), size=64)
    with pytest.raises(ValueError, match="pass size="):
        memory.map()
    assert len(memory.map(4000, 96)) == 96


def test_only_usable_memory_is_mapped(rig):
    [buffer], pending, gone = rig.tracked(1), rig.memory(), rig.memory()
    with pytest.raises(TypeError, match="VkDeviceMemory behind it"):
        buffer.map()
    pending.retire(rig.reclaimer.host_timeline().at(1))
    gone.retire()
    rig.settle()
    for memory in pending, gone:
        with pytest.raises(AlreadyRetiredError, match="cannot be mapped"):
            memory.map()


def test_a_failed_map_names_the_memory_and_keeps_nothing(rig):
    rig.spy.fail("vkMapMemory", MEMORY_MAP_FAILED)
    with rig.memory(name="heap") as memory:
        with pytest.raises(ReclaimError, match=r"'heap'.*HOST_VISIBLE") as caught:
            memory.map()
        assert (caught.value.result, len(memory.map())) == (MEMORY_MAP_FAILED, 4096)
    rig.settle()
    assert memory.destroyed


def test_detach_refuses_under_a_view_and_then_unmaps(rig):
    memory = rig.memory()
    with memory.map(), pytest.raises(ValueError, match="view"):
        memory.detach()
    handle = memory.detach()
    vk.vkMapMemory(rig.gpu.device, handle, 0, 4096, 0)  # The layer would report a second mapping.
    vk.vkFreeMemory(rig.gpu.device, handle, None)
    assert len(rig.calls("vkUnmapMemory")) == 1


def test_a_recycler_does_not_hand_out_memory_that_is_still_being_read(rig):
    memory = rig.memory()
    with reclaim.Recycler(rig.reclaimer) as recycler:
        with memory.map():
            recycler.release("key", memory, NOW)
            assert recycler.acquire("key") is None
        assert recycler.acquire("key") is memory


def test_nothing_waits_for_a_view_and_explain_names_it(make_rig, background):
    rig = make_rig(background=background, max_pending_bytes=4096)
    with rig.memory(size=4096) as memory:
        view = memory.map()
    rig.reclaimer.drain_sync(PATIENCE)
    with view, rig.reclaimer.reserve_sync(4096, PATIENCE):
        assert "a view from map()" in str(rig.reclaimer.explain())


@pytest.mark.parametrize("device_idle", [False, True])
@pytest.mark.parametrize("is_retired", [False, True])
def test_close_destroys_the_rest_raises_and_can_be_repeated(
    make_rig, background, logs, is_retired, device_idle
):
    rig = make_rig(background=background, shutdown_timeout=86_400)  # It must not wait for that.
    memory, other, [buffer] = rig.memory(name="result"), rig.memory(), rig.tracked(1)
    view = memory.map()
    if is_retired:
        memory.retire()
    for _ in range(2):
        with pytest.raises(ShutdownTimeoutError, match=r"view from map.*'result'") as caught:
            rig.reclaimer.close(device_idle=device_idle)
        view[:2] = b"ok"
    assert isinstance(caught.value, BufferError)
    assert (memory.destroyed, other.destroyed, buffer.destroyed) == (False, True, True)
    with pytest.raises(ClosedError):
        memory.map()
    calls = len(rig.spy.calls)
    view.release()
    assert len(rig.spy.calls) == calls
    rig.reclaimer.close()
    assert memory.destroyed


async def test_leaving_open_reclaimer_under_a_view_raises_too(gpu, spy, logs):
    with pytest.raises(BufferError):
        async with open_rig(gpu, spy) as rig:
            view = rig.memory().map()
    view.release()
    rig.reclaimer.close()
    assert len(rig.calls("vkFreeMemory")) == 1


def test_a_view_that_only_a_cycle_keeps_does_not_stop_close(rig):
    memory = rig.memory()
    gc.disable()
    try:
        cycle = [memory.map()]
        cycle.append(cycle)
        del cycle
        rig.reclaimer.close()
    finally:
        gc.enable()
    assert memory.destroyed


@pytest.mark.parametrize("by_with", [False, True])
def test_close_warns_when_it_frees_memory_whose_owner_is_alive(rig, by_with):
    owner = threading.Event()
    memory = rig.memory(name="result", owner=owner)
    rig.tracked(1, owner=owner)
    with pytest.warns(RuntimeWarning, match="owner is still alive.*'result'") as caught:
        rig.reclaimer.__exit__(None, None, None) if by_with else rig.reclaimer.close()
    assert (memory.destroyed, [each.filename for each in caught]) == (True, [__file__])


def test_a_view_may_outlive_its_reclaimer_and_the_program():
    result = run_program(
        """
        import vulkan as vk
        reclaimer = reclaim.Reclaimer(gpu.device)
        info = vk.VkMemoryAllocateInfo(allocationSize=64)
        view = reclaimer.create(vk.vkAllocateMemory, info).map()
        del reclaimer
        gc.collect()
        view[0] = 7
        print(view[0])
        """
    )
    assert (result.returncode, result.stdout) == (0, "7\n"), result.stderr
