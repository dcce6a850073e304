"""What an event loop watches, so that a waiter thread needs no GIL to wake it."""

import os
import sys

if sys.platform == "win32":
    import socket

    class Pipe:
        """A pair of sockets, since an event loop can watch nothing else on Windows."""

        _ends: tuple[socket.socket, ...] = ()

        def __init__(self) -> None:
            self._ends = self.reader, writer = socket.socketpair()
            self.read_end, self.write_end = self.reader.fileno(), writer.fileno()
            writer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            for end in self._ends:
                end.setblocking(False)

        def __del__(self) -> None:
            for end in self._ends:
                end.close()

        def empty(self) -> None:
            try:  # noqa: SIM105 (`suppress` would add to each wake-up)
                self.reader.recv(64)
            except BlockingIOError:
                pass

else:

    class Pipe:
        _ends: tuple[int, ...] = ()
        _close = staticmethod(os.close)  # Globals may be gone by the time of a finalizer.

        def __init__(self) -> None:
            self._ends = self.read_end, self.write_end = os.pipe()
            for end in self._ends:
                os.set_blocking(end, False)

        def __del__(self) -> None:
            for end in self._ends:
                self._close(end)

        def empty(self) -> None:
            try:  # noqa: SIM105 (`suppress` would add to each wake-up)
                os.read(self.read_end, 64)
            except BlockingIOError:
                pass
