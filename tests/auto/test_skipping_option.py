"""`skip_idle_waits`: the option itself, and its part of the summary."""

import re

import pytest
import vulkan
from tutorial import Kernel

from reclaim import auto
from reclaim import auto as vk
from reclaim.auto._intercept import hooks
from reclaim.auto._report.call_sites import sites

RUN = "-W", "error", "-m", "reclaim", "run"


def test_it_is_off_by_default_and_leaves_nothing_behind(make_app):
    def is_on():
        is_on = hooks.table.pre_call is not None
        assert is_on == (vk.lib.vkMapMemory is not vulkan.lib.vkMapMemory)
        return is_on

    plain = make_app()
    assert not is_on()
    auto.configure(skip_idle_waits=True)
    skipping = type(plain)(plain.spy, {})
    auto.configure()
    assert is_on()
    assert [bool(app.state.deferred_waits) for app in (plain, skipping)] == [False, True]
    skipping.close()
    assert not is_on()


def test_the_option_must_be_a_bool():
    with pytest.raises(TypeError, match="skip_idle_waits must be True or False, not 'no'"):
        auto.configure(skip_idle_waits="no")


HELD = """
import staging, vulkan
from leaning_programs import GatedApp
from reclaim.auto._intercept.binding import vk as bare

app = GatedApp(vulkan)
app.send(wait=[(app.gate, 1)], vk=bare)
staging.main(app, lambda: app.signal(app.gate, 1, bare))
vulkan.vkDestroyCommandPool(app.device, app.pool, None)
vulkan.vkDestroySemaphore(app.device, app.gate, None)
app.close()
assert app.messages == []
"""


def idle_lines(result):
    assert result.returncode == 0, result.stderr
    text = re.sub(r"\d+\.\d{3} s", "T s", result.stderr)
    text = re.sub(r"\S*[/\\](\w+\.py):\d+", r"\1", text[text.index(" idle wait") :])
    return [line for line in text.splitlines()[:-1] if not line.startswith("      from")]


def test_an_unchanged_uploader_finishes_while_the_gpu_is_held_back(
    python, tmp_path, sync_validation, request
):
    folder = request.path.parent
    (tmp_path / "held.py").write_text(f"import sys; sys.path.append({str(folder)!r})\n{HELD}")
    result = python(*RUN, "--skip-idle-waits", "held.py")
    assert result.stdout == f"{[(index, 1, 2, 3) for index in range(200)]}\n"
    assert idle_lines(result) == [
        " idle waits, T s, 199 skipped",
        "  200 vkQueueWaitIdle called at staging.py, T s",
        "    199 skipped",
        "    1 needed for vkMapMemory at tutorial.py",
    ]
    assert result.stderr.endswith("reclaim: 0 objects leaked\n")


def test_the_option_is_not_suggested(python):
    result = python(*RUN, "-m", "staging")
    assert "200 idle waits" in result.stderr
    assert "skip" not in result.stderr


WORK = """
import sys, tutorial, vulkan as vk

app = tutorial.App()
pool, (buffer, memory) = app.command_pool(), app.buffer()

def work():
    commands = app.begin(pool)
    vk.vkCmdFillBuffer(commands, buffer, 0, 16, 0)
    vk.vkEndCommandBuffer(commands)
    app.submit(commands)
    if "quick" in sys.argv:  # A cast function is the driver's own, so this wait is not seen.
        vk.ffi.cast("PFN_vkQueueWaitIdle", vk.lib.vkQueueWaitIdle)(app.queue)
    vk.vkDeviceWaitIdle(app.device)

for _ in range(12):
    work()
vk.vkMapMemory(app.device, memory, 0, 16, 0)
for _ in range(5):
    work()
vk.vkUnmapMemory(app.device, memory)
work()
"""


@pytest.mark.parametrize("is_quick", [False, True])
@pytest.mark.parametrize("what", ["a full pool", "a chain of timeline values"])
def test_a_wait_that_blocks_only_on_a_slow_gpu_counts_as_skipped(make_skipping, is_quick, what):
    def needed():
        return sum(sum(w.needs.values()) for each in sites.values() for w in each.waits.values())

    app, before = make_skipping(), needed()
    kernel, buffer, semaphore = Kernel(app), app.buffer()[0], app.timeline()
    for value in range(1, 6):
        if what == "a full pool":
            descriptors = kernel.allocate(buffer)
            app.send_gated(
                app.record(lambda commands, each=descriptors: kernel.dispatch(commands, each))
            )
        else:
            app.send_gated(signal=[(semaphore, value)])
            app.send(wait=[(semaphore, value)])
        if is_quick:
            app.finish()
        app.wait_idle()
        if what == "a full pool":
            kernel.free(descriptors)
    assert (needed() - before, app.real_waits > 0) == (0, True)


@pytest.mark.parametrize("gpu_is", ["quick", "as it comes"])
def test_the_summary_is_the_same_however_quick_the_gpu(python, tmp_path, gpu_is):
    (tmp_path / "app.py").write_text(WORK)
    assert idle_lines(python(*RUN, "--skip-idle-waits", "app.py", gpu_is))[:6] == [
        " idle waits, T s, 11 skipped",
        "  18 vkDeviceWaitIdle called at app.py, T s",
        "    11 skipped",
        "    5 needed for memory that was mapped at app.py",
        "    1 needed for vkMapMemory at app.py",
        "    1 needed for the end of the program",
    ]
