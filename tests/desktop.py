"""An Xvfb of the test's own, and what a user and a window manager would do to a window on it."""

import contextlib
import ctypes
import shutil
import struct
import subprocess
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_ulong, c_void_p

import pytest

SCREEN = 800, 600
SPACE, ESCAPE = 0x20, 0xFF1B
_NORMAL, _ICONIC = 1, 3
_KEY_PRESS, _KEY_RELEASE = 2, 3
_Z_PIXMAP = 2


class _Image(ctypes.Structure):
    _fields_ = [*((name, c_int) for name in ("w", "h", "offset", "format")), ("data", c_void_p)]


class _KeyEvent(ctypes.Structure):
    _fields_ = [
        ("type", c_int),
        ("serial", c_ulong),
        ("send_event", c_int),
        ("display", c_void_p),
        *((name, c_ulong) for name in ("window", "root", "subwindow", "time")),
        *((name, c_int) for name in ("x", "y", "x_root", "y_root", "state", "keycode")),
        ("padding", c_ulong * 16),
    ]


class Screenshot:
    """The screen, which is black but for one window in its top left corner."""

    def __init__(self, bgrx):
        self._bgrx = bgrx
        self.size = (
            sum(any(self.pixel(x, 0)) for x in range(SCREEN[0])),
            sum(any(self.pixel(0, y)) for y in range(SCREEN[1])),
        )

    def pixel(self, x, y):
        start = 4 * (y * SCREEN[0] + x)
        return tuple(reversed(self._bgrx[start : start + 3]))


class Desktop:
    """Acts on the only window of a display, through a connection of its own."""

    def __init__(self, xlib, name):
        self.name = name
        self._xlib = xlib
        xlib.XOpenDisplay.restype = c_void_p
        xlib.XGetImage.restype = POINTER(_Image)
        xlib.XDefaultRootWindow.restype = xlib.XInternAtom.restype = c_ulong
        self._display = c_void_p(xlib.XOpenDisplay(c_char_p(name.encode())))
        assert self._display, f"cannot connect to {name}"
        self._root = c_ulong(self._call("XDefaultRootWindow"))

    def close(self):
        self._xlib.XCloseDisplay(self._display)

    def resize(self, size):
        self._call("XResizeWindow", self._window(), *size)

    def minimize(self):
        """What ICCCM 4.1.4 has a window manager do: unmap the window, and mark it as iconic."""
        self._call("XUnmapWindow", self._window())
        self._set_state(_ICONIC)

    def restore(self):
        self._call("XMapWindow", self._window())
        self._set_state(_NORMAL)

    def press(self, keysym):
        window, keycode = self._window(), self._call("XKeysymToKeycode", c_ulong(keysym)) & 0xFF
        # No release follows Escape, because the window may be gone by then.
        for kind in (_KEY_PRESS,) if keysym == ESCAPE else (_KEY_PRESS, _KEY_RELEASE):
            event = _KeyEvent(type=kind, window=window, keycode=keycode)
            self._call("XSendEvent", window, False, c_ulong(0), byref(event))

    def screenshot(self):
        image = self._call("XGetImage", self._root, 0, 0, *SCREEN, c_ulong(0xFFFFFF), _Z_PIXMAP)
        bgrx = ctypes.string_at(image.contents.data, 4 * SCREEN[0] * SCREEN[1])
        self._xlib.XDestroyImage(image)
        return Screenshot(bgrx)

    def _set_state(self, state):
        atom = c_ulong(self._call("XInternAtom", b"WM_STATE", False))
        value = struct.pack("2L", state, 0)
        self._call("XChangeProperty", self._window(), atom, atom, 32, 0, value, 2)

    def _window(self):
        unused, children, count = c_ulong(), POINTER(c_ulong)(), c_uint()
        self._call("XQueryTree", self._root, *map(byref, (unused, unused, children, count)))
        windows = children[: count.value]
        self._xlib.XFree(children)
        assert len(windows) > 1, "the window is gone"
        return c_ulong(windows[-1])  # GLFW has a hidden one below it.

    def _call(self, function, *arguments):
        result = getattr(self._xlib, function)(self._display, *arguments)
        self._xlib.XSync(self._display, False)
        return result


@contextlib.contextmanager
def open_desktop():
    if sys.platform != "linux" or not shutil.which("Xvfb"):
        pytest.skip("the window tests need Linux with Xvfb")
    try:
        xlib = ctypes.CDLL("libX11.so.6")
    except OSError:
        pytest.skip("the window tests need libX11")
    # Xvfb finds a free display, and prints its number once it is ready.
    screen = "{}x{}x24".format(*SCREEN)
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", screen]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            number = server.stdout.readline().strip()
            assert number, "Xvfb did not start"
            with contextlib.closing(Desktop(xlib, f":{number}")) as desktop:
                yield desktop
        finally:
            server.terminate()
