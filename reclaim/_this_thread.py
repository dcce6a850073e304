"""An object that identifies the current thread. Thread ids will not do: they are reused."""

import threading

from reclaim._core import WaitRef


class ThreadToken:
    """Lives as long as its thread."""

    wait: WaitRef | None = None  # The innermost wait that blocks the thread.
    runs_only_finalizers = False


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.token = ThreadToken()


this_thread = _ThisThread()
