"""The pipe through which a waiter thread wakes an event loop, without taking the GIL."""

import functools
import os
import sys

if sys.platform == "win32":
    import socket


class Pipe:
    """Non-blocking. On Windows it is a pair of sockets, since a loop can watch nothing else there.

    The notifier that writes to it calls the `closers` when it is deallocated. A `__del__` here
    could swallow a Ctrl-C.
    """

    def __init__(self) -> None:
        if sys.platform == "win32":
            ends = self.reader, writer = socket.socketpair()
            self.closers = [end.close for end in ends]
            self.read_end, self.write_end = self.reader.fileno(), writer.fileno()
            self._read = self.reader.recv
            writer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            for end in ends:
                end.setblocking(False)
        else:
            ends = self.read_end, self.write_end = os.pipe()
            self.closers = [functools.partial(os.close, end) for end in ends]
            self._read = functools.partial(os.read, self.read_end)
            for end in ends:
                os.set_blocking(end, False)

    def empty(self) -> None:
        try:  # noqa: SIM105 (`suppress` would slow each wake-up)
            self._read(64)
        except BlockingIOError:
            pass
