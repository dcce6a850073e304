"""The windowed example under Xvfb, judged by what reaches the screen and the driver.

Xvfb has no window manager, so `Desktop` minimizes as one would. The empty surface that Windows
gives a minimized window is faked, and nothing here shows a compositor that holds images back.
"""

import contextlib
import functools
import queue
import shutil
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest
import vulkan as vk
from desktop import ESCAPE, SPACE, open_desktop
from examples_rig import (
    EXAMPLES,
    command_for,
    count_commands,
    load,
    no_idle_waits,
    run_script,
    without_layers,
)

from reclaim import Reclaimer

ROUND, SQUARE = (EXAMPLES / f"shaders/{name}.frag.spv" for name in ("round", "square"))
PATIENCE = 30


@pytest.fixture
def desktop(monkeypatch):
    with open_desktop() as desktop:
        monkeypatch.setenv("DISPLAY", desktop.name)
        monkeypatch.setenv("PYGLFW_LIBRARY_VARIANT", "x11")
        monkeypatch.setenv("XDG_SESSION_TYPE", "x11")
        yield desktop


@pytest.fixture
def app(desktop, spy):
    """The example's parts, put together as its `main` does, with the spy in between."""
    frame_loop = load("frame_loop")
    with (
        no_idle_waits(),
        frame_loop.Window("test", (384, 256)) as window,
        frame_loop.open_gpu(window.extensions, window.create_surface, validate=True) as gpu,
        Reclaimer(
            gpu.device, frame_loop.CONFIG, get_device_proc_addr=spy.get_device_proc_addr
        ) as reclaimer,
        contextlib.ExitStack() as cleanup,
    ):
        renderer = frame_loop.Renderer(gpu, reclaimer, cleanup)
        yield SimpleNamespace(
            module=frame_loop, window=window, gpu=gpu, reclaimer=reclaimer, renderer=renderer
        )
    count_commands(spy)
    assert gpu.messages == []


def wait_for_screen(desktop, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition(screenshot := desktop.screenshot()):
        assert time.monotonic() < deadline, f"the screen still shows {screenshot.size}"
    return screenshot


def shows(size, shader):
    """Whether tiles of that shader's shape fill a window of `size`, however far they scrolled."""

    def condition(screenshot):
        if screenshot.size != size:
            return False
        y = round(size[1] * 3.09 / 4)  # Near the top of the last row, where a disc is narrow.
        lit = sum(screenshot.pixel(x, y) != screenshot.pixel(0, 0) for x in range(size[0]))
        return lit / size[0] == pytest.approx(0.9 if shader == SQUARE else 0.38, abs=0.1)

    return condition


def test_it_streams_reloads_resizes_and_draws(app, desktop, spy):
    frame_loop, renderer = app.module, app.renderer
    sizes = {20: (480, 320), 40: (600, 400)}
    for number in range(49):
        if number in sizes:
            desktop.resize(sizes[number])
        renderer.reload([SQUARE, ROUND][number // 15 % 2])
        renderer.draw(app.window.size, scroll=number / 4)
    app.reclaimer.drain_sync()

    counts, images = count_commands(spy), len(renderer.swapchain.images)
    assert renderer.presented == 49
    assert 0 < renderer.peak <= frame_loop.CONFIG.max_pending_bytes
    assert counts["vkDestroyPipeline"] == 3
    assert counts["vkDestroySwapchainKHR"] == 2
    assert counts["vkDestroyFramebuffer"] == 2 * images
    assert counts["vkDestroyDescriptorPool"] == 12 * frame_loop.ROWS
    renderer.scene.staging.close()
    app.reclaimer.drain_sync()
    assert 0 < count_commands(spy)["vkDestroyBuffer"] < 70  # For 76 uploads, so some were reused.

    def is_the_last_frame(screenshot):
        return screenshot.size == (600, 400) and all(
            screenshot.pixel(100 * column + 52, 100 * row + 52)
            == pytest.approx(tuple(frame_loop.paint(12 + column, row)[:3]), abs=2)
            # The reloaded shader cuts corners off.
            and screenshot.pixel(100 * column + 8, 100 * row + 8) == screenshot.pixel(0, 0)
            for column in range(frame_loop.COLUMNS)
            for row in range(frame_loop.ROWS)
        )

    wait_for_screen(desktop, is_the_last_frame)


def test_unloading_waits_while_garbage_is_at_the_cap(app):
    reclaimer, renderer = app.reclaimer, app.renderer
    renderer.reload(ROUND)
    renderer.draw(app.window.size, scroll=0)
    gate = reclaimer.host_timeline()
    cap = reclaimer.config.max_pending_bytes
    reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo(), size=cap).retire(gate.at(1))
    impatient = functools.partial(reclaimer.reserve_sync, timeout=0)
    renderer.scene.reclaimer = SimpleNamespace(reserve_sync=impatient)
    try:
        with pytest.raises(TimeoutError):
            renderer.draw(app.window.size, scroll=1)
    finally:
        gate.signal(1)
    renderer.scene.reclaimer = reclaimer
    renderer.draw(app.window.size, scroll=1)
    assert renderer.presented == 2
    assert 0 < renderer.peak <= cap


def test_a_resize_in_every_frame_leaves_no_swapchain_behind(app, desktop, spy):
    app.renderer.reload(ROUND)
    for number in range(30):
        desktop.resize((400 + 5 * min(number, 19), 300))
        app.renderer.draw(app.window.size, scroll=number)
    app.reclaimer.drain_sync()
    assert count_commands(spy)["vkDestroySwapchainKHR"] == 19
    wait_for_screen(desktop, shows((495, 300), ROUND))


def test_minimized_it_draws_nothing_frees_its_garbage_and_can_quit(app, desktop, spy, monkeypatch):
    glfw, waits = load("glfw"), []
    app.renderer.reload(ROUND)
    for scroll in (0, 100):  # The second frame retires every tile of the first.
        app.renderer.draw(app.window.size, scroll)
    desktop.minimize()

    def wait_events(timeout):
        waits.append(timeout)
        spy.wait_for(lambda: count_commands(spy)["vkDestroyDescriptorPool"] == 28)
        glfw.set_window_should_close(app.window.handle, True)

    monkeypatch.setattr(glfw, "wait_events_timeout", wait_events)
    app.module.run(app.window, app.renderer, [ROUND], frame_limit=3)
    assert (len(waits), app.renderer.presented) == (1, 2)


def test_a_surface_with_no_area_skips_frames(app, desktop, monkeypatch):
    renderer = app.renderer
    renderer.reload(SQUARE)
    renderer.draw(app.window.size, scroll=0)
    desktop.resize((500, 300))
    with monkeypatch.context() as patch:
        patch.setattr(renderer.kit, "ask_surface", lambda _: vk.VkSurfaceCapabilitiesKHR())
        for _ in range(3):
            renderer.draw(app.window.size, scroll=0)
    assert renderer.presented == 1
    renderer.draw(app.window.size, scroll=0)
    wait_for_screen(desktop, shows((500, 300), SQUARE))


def test_a_missing_or_half_written_shader_keeps_the_old_pipeline(app, tmp_path):
    app.renderer.reload(ROUND)
    pipeline, shader = app.renderer.pipeline, tmp_path / "edited.spv"
    app.renderer.reload(shader)
    for length in (0, 200):
        shader.write_bytes(SQUARE.read_bytes()[:length])
        app.renderer.reload(shader)
    assert app.renderer.pipeline is pipeline


@contextlib.contextmanager
def running(*arguments):
    """Start the example. Gives the process, and a function that reads up to an expected line."""
    command = command_for("frame_loop.py", *arguments)
    lines, seen = queue.SimpleQueue(), []

    def read_until(text):
        with contextlib.suppress(queue.Empty):
            while line := lines.get(timeout=PATIENCE):
                seen.append(line)
                if text in line:
                    return
        pytest.fail(f"no {text!r} in:\n{''.join(seen)}")

    def forward():
        for line in process.stdout:
            lines.put(line)
        lines.put("")

    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        reader = threading.Thread(target=forward)
        reader.start()
        try:
            yield process, read_until
        finally:
            process.kill()
            reader.join()


def test_a_user_resizes_edits_a_shader_minimizes_and_quits(desktop, tmp_path):
    edited = shutil.copy(ROUND, tmp_path / "edited.spv")
    with running("--validate", edited, ROUND) as (process, read_until):
        read_until("swapchain of 600 x 400")
        wait_for_screen(desktop, shows((600, 400), ROUND))
        for size in ((760, 560), (420, 320)):
            desktop.resize(size)
            wait_for_screen(desktop, shows(size, ROUND))

        shutil.copy(SQUARE, edited)
        wait_for_screen(desktop, shows((420, 320), SQUARE))

        desktop.minimize()
        read_until("minimized")
        desktop.resize((640, 480))
        desktop.restore()
        wait_for_screen(desktop, shows((640, 480), SQUARE))

        desktop.press(SPACE)
        wait_for_screen(desktop, shows((640, 480), ROUND))

        desktop.press(ESCAPE)
        read_until(", 0 left")
        read_until("0 validation messages")
        assert process.wait(PATIENCE) == 0


def test_it_starts_without_the_validation_layer(desktop, tmp_path):
    ran = run_script("frame_loop.py", "--frames", "5", env=without_layers(tmp_path))
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "\n5 frames" in ran.stdout
    assert ", 0 left" in ran.stdout


def test_without_a_display_it_says_so(desktop, monkeypatch):
    monkeypatch.delenv("DISPLAY")
    ran = run_script("frame_loop.py")
    assert ran.returncode == 1
    assert ran.stderr.startswith("cannot open a window")
