"""A GLFW window for Vulkan. Nothing here is particular to reclaim."""

from typing import Any, Self

import glfw
import vulkan as vk

glfw.ERROR_REPORTING = "raise"  # The default is a warning, and then a null window.


class Window:
    def __init__(self, title: str, size: tuple[int, int]) -> None:
        try:
            glfw.init()
            self.extensions = glfw.get_required_instance_extensions()
            glfw.window_hint(glfw.CLIENT_API, glfw.NO_API)
            self.handle = glfw.create_window(*size, title, None, None)
        except glfw.GLFWError as error:
            glfw.terminate()
            raise SystemExit(f"cannot open a window: {error}") from None
        self.space_presses = 0
        glfw.set_key_callback(self.handle, self.on_key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        glfw.terminate()

    @property
    def size(self) -> tuple[int, int]:
        return glfw.get_framebuffer_size(self.handle)

    @property
    def minimized(self) -> bool:
        # On X11 a minimized window keeps its size. On Windows one can be dragged to no height.
        return bool(glfw.get_window_attrib(self.handle, glfw.ICONIFIED)) or 0 in self.size

    @property
    def closing(self) -> bool:
        return bool(glfw.window_should_close(self.handle))

    @property
    def seconds(self) -> float:
        return glfw.get_time()

    def create_surface(self, instance: Any) -> Any:
        surface = vk.ffi.new("VkSurfaceKHR *")
        glfw.create_window_surface(instance, self.handle, None, surface)
        return surface[0]

    def poll(self) -> None:
        glfw.poll_events()

    def wait_while_minimized(self) -> None:
        while self.minimized and not self.closing:
            glfw.wait_events_timeout(0.25)  # Python sees Ctrl-C only between the waits.

    def on_key(self, window: Any, key: int, scancode: int, action: int, modifiers: int) -> None:
        if action == glfw.PRESS and key == glfw.KEY_SPACE:
            self.space_presses += 1
        elif action == glfw.PRESS and key == glfw.KEY_ESCAPE:
            glfw.set_window_should_close(window, True)
