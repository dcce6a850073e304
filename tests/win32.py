"""What the tests need from Windows itself. It can be imported anywhere."""

import contextlib
import ctypes
import functools
import os
import socket
from ctypes import c_int, c_size_t, c_uint32, c_void_p, c_wchar_p


@functools.cache
def _function(library, name, result, *parameters):
    return ctypes.WINFUNCTYPE(result, *parameters)((name, ctypes.WinDLL(library)))


def is_loaded(library):
    return bool(_function("kernel32", "GetModuleHandleW", c_void_p, c_wchar_p)(library))


def thread_count():
    threads = 4  # TH32CS_SNAPTHREAD
    take = _function("kernel32", "CreateToolhelp32Snapshot", c_void_p, c_uint32, c_uint32)
    snapshot, entry, processes = take(threads, 0), (c_uint32 * 7)(28), []
    step = "Thread32First"
    while _function("kernel32", step, c_int, c_void_p, c_void_p)(snapshot, entry):
        processes.append(entry[3])
        step = "Thread32Next"
    _function("kernel32", "CloseHandle", c_int, c_void_p)(snapshot)
    return processes.count(os.getpid())


def socket_count():
    """Windows cannot list them, but handles are small multiples of 4."""
    get = _function("ws2_32", "getsockopt", c_int, c_size_t, c_int, c_int, c_void_p, c_void_p)
    option = socket.SOL_SOCKET, socket.SO_TYPE, (c_int * 1)(), (c_int * 1)(4)
    return sum(get(handle, *option) == 0 for handle in range(4, 8192, 4))


def resident_bytes():
    counters, this_process = (c_size_t * 9)(), -1
    read = _function("kernel32", "K32GetProcessMemoryInfo", c_int, c_void_p, c_void_p, c_uint32)
    assert read(this_process, counters, ctypes.sizeof(counters))
    return counters[2]


@contextlib.contextmanager
def window(side):
    """A square window of this thread's. Gives its HINSTANCE and HWND."""
    parameters = c_uint32, c_wchar_p, c_wchar_p, c_uint32, *[c_int] * 4, *[c_void_p] * 4
    create = _function("user32", "CreateWindowExW", c_void_p, *parameters)
    module = _function("kernel32", "GetModuleHandleW", c_void_p, c_wchar_p)(None)
    visible_popup = 0x90000000  # It has no border, so all of it is the surface.
    handle = create(0, "STATIC", "", visible_popup, 0, 0, side, side, None, None, module, None)
    assert handle
    try:
        yield module, handle
    finally:
        _function("user32", "DestroyWindow", c_int, c_void_p)(handle)
