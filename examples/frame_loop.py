"""A frame loop that streams textures, reloads its pipeline and resizes, with no idle wait.

    python examples/frame_loop.py --png last-frame.png

It presents to a headless surface, or renders offscreen where the driver has none.
"""

import argparse
import colorsys
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import vulkan as vk
from boilerplate import (
    EVERY_STAGE,
    SHADERS,
    Bindings,
    Buffer,
    Canvas,
    GraphicsKit,
    byte_count,
    report,
    write_png,
)

import reclaim
from reclaim.frames import Frames, Swapchain
from reclaim.testing import HeadlessDevice

CONFIG = reclaim.Config(max_pending_bytes=1024 * 1024)
IN_FLIGHT = 2
TILE, COLUMNS, ROWS = (32, 32), 6, 4
# These two stand in for a user who drags the window's corner and edits a shader.
WINDOW_SIZES = [(384, 256), (480, 320), (600, 400)]
FRAGMENT_SHADERS = [SHADERS / "square.frag.spv", SHADERS / "round.frag.spv"]


def paint(column: int, row: int) -> bytes:
    """A chequered tile whose hue depends on its place."""
    hue = (column / 12 + row / 24) % 1
    light, dark = (
        bytes([*(round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.7, value)), 255])
        for value in (1.0, 0.7)
    )
    texels = ((x // 8 + y // 8) % 2 for y in range(TILE[1]) for x in range(TILE[0]))
    return b"".join(dark if odd else light for odd in texels)


class Scene:
    """An endless strip of tiles that scrolls past. Only those in view are loaded."""

    def __init__(
        self, kit: GraphicsKit, reclaimer: reclaim.Reclaimer, staging: reclaim.Recycler[Buffer]
    ) -> None:
        self.kit, self.reclaimer, self.staging = kit, reclaimer, staging
        self.tiles: dict[tuple[int, int], Bindings] = {}

    def stream(self, cmd: Any, scroll: float) -> None:
        size = byte_count(TILE)
        in_view = {(int(scroll) + x, y) for x in range(COLUMNS + 1) for y in range(ROWS)}
        for place in self.tiles.keys() - in_view:
            with self.reclaimer.reserve_sync(size):  # Waits only if garbage has reached the cap.
                self.tiles.pop(place).resource.retire()  # Frames in flight still draw it.
        for place in in_view - self.tiles.keys():
            buffer = self.staging.acquire(size) or self.kit.buffer(size, mapped=True)
            buffer.mapped[:] = paint(*place)
            self.tiles[place] = self.kit.texture(cmd, buffer, TILE)
            self.staging.release(size, buffer)  # Comes back when the GPU has finished this frame.

    def draw(self, cmd: Any, canvas: Canvas, pipeline: reclaim.Resource, scroll: float) -> None:
        w, h = 2 / COLUMNS, 2 / ROWS
        quads = [
            (tile, ((x - scroll + 0.05) * w - 1, (y + 0.05) * h - 1, 0.9 * w, 0.9 * h))
            for (x, y), tile in self.tiles.items()
        ]
        self.kit.draw(cmd, canvas, pipeline, quads)


def run(gpu: HeadlessDevice, reclaimer: reclaim.Reclaimer, count: int, png: Path | None) -> int:
    """Render `count` frames, and return the most bytes that were pending."""
    kit = GraphicsKit(gpu, reclaimer)
    queue = reclaimer.queue(gpu.queue)
    commands = [kit.commands() for _ in range(IN_FLIGHT)]
    canvas = kit.canvas(WINDOW_SIZES[0])
    pipeline: reclaim.Resource | None = None
    loaded = swapchain = None
    peak = 0

    with ExitStack() as stack:
        frames = stack.enter_context(Frames(reclaimer, queue, in_flight=IN_FLIGHT))
        staging = stack.enter_context(reclaim.Recycler[Buffer](reclaimer, max_age=None))
        scene = Scene(kit, reclaimer, staging)
        if gpu.surface is not None:
            fences = "VK_EXT_swapchain_maintenance1" in gpu.extensions
            swapchain = Swapchain(frames, gpu.device, gpu.queue, present_fences=fences)
            stack.enter_context(swapchain)

        for _ in range(count):
            with frames.begin_sync() as frame:
                size = WINDOW_SIZES[frame.number // 20 % len(WINDOW_SIZES)]
                resized = size != canvas.size
                if resized:
                    with reclaimer.reserve_sync(byte_count(canvas.size)):
                        canvas.resource.retire()
                    canvas = kit.canvas(size)

                shader = FRAGMENT_SHADERS[frame.number // 15 % len(FRAGMENT_SHADERS)]
                version = (shader, shader.stat().st_mtime_ns)
                if pipeline is None or version != loaded:
                    replaced, pipeline, loaded = pipeline, kit.pipeline(shader), version
                    reclaimer.retire(replaced)

                image = None
                if swapchain is not None:
                    if resized or swapchain.stale:
                        swapchain.recreate(kit.swapchain_info(size))
                    image = swapchain.acquire_sync()
                    if image is None:
                        continue  # Out of date. A skipped frame needs no clean-up.

                cmd = kit.begin(commands[frame.slot])
                scene.stream(cmd, scroll=frame.number / 4)
                scene.draw(cmd, canvas, pipeline, scroll=frame.number / 4)
                if swapchain is not None and image is not None:
                    kit.copy_to_screen(cmd, canvas, image.handle)
                    vk.vkEndCommandBuffer(cmd)
                    queue.submit([cmd], wait=[(image.ready, EVERY_STAGE)], signal=[image.rendered])
                    swapchain.present(image)
                else:
                    vk.vkEndCommandBuffer(cmd)
                    queue.submit([cmd])
                peak = max(peak, reclaimer.statistics().pending_bytes)

    if png is not None:
        save(kit, queue, canvas, png)
    return peak  # Closing the reclaimer retires whatever is still live.


def save(kit: GraphicsKit, queue: reclaim.Queue, canvas: Canvas, path: Path) -> None:
    commands, pixels = kit.commands(), kit.buffer(byte_count(canvas.size), mapped=True)
    with commands.resource, pixels.resource:
        cmd = kit.begin(commands)
        kit.copy_to_buffer(cmd, canvas, pixels)
        vk.vkEndCommandBuffer(cmd)
        queue.submit([cmd], uses=[commands.resource, pixels.resource, canvas.resource]).wait_sync()
        write_png(path, canvas.size, pixels.mapped[:])


def main() -> int:
    parser = argparse.ArgumentParser(description="Render a scrolling strip of streamed textures.")
    parser.add_argument("--frames", type=int, default=120, help="how many (default: 120)")
    parser.add_argument("--png", type=Path, help="save the last frame here")
    arguments = parser.parse_args()
    if arguments.frames < 1:
        parser.error("--frames must be at least 1")
    with (
        HeadlessDevice(presentation=True) as gpu,
        reclaim.Reclaimer(gpu.device, CONFIG) as reclaimer,
    ):
        peak = run(gpu, reclaimer, arguments.frames, arguments.png)
    print(f"{arguments.frames} frames", "offscreen" if gpu.surface is None else "presented")
    return report(gpu, reclaimer, peak)


if __name__ == "__main__":
    sys.exit(main())
