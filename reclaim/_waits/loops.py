"""Picks the backend for the running event loop, and imports trio or asyncio only then."""

from collections.abc import Hashable
from contextlib import AbstractAsyncContextManager
from typing import NoReturn, Protocol

import sniffio

from reclaim._waits import hub
from reclaim._waits.steps import Job


class Loop(Protocol):
    """What `trio_loop` and `asyncio_loop` each provide."""

    @property
    def Hub(self) -> type[hub.Hub]: ...
    @property
    def Cancelled(self) -> type[BaseException]: ...
    def identity(self) -> Hashable: ...
    def current_task(self) -> Hashable: ...
    async def sleep(self, seconds: float, /) -> None: ...
    async def checkpoint(self) -> None: ...
    async def raise_if_cancelled(self) -> None: ...
    async def let_others_run(self) -> None: ...

    def run_in_background(self, job: Job, name: str, /) -> AbstractAsyncContextManager[None]:
        """Run `job` in another task during the block. The block's exception is not wrapped."""

    async def run_shielded(self, job: Job, is_failing: bool, /) -> None:
        """Run `job` to its end. A cancellation that comes meanwhile is delivered afterwards.

        `is_failing` says that the caller is about to raise an exception. That exception then takes
        precedence over the cancellation.
        """

    def raise_during_cancel(self, cancelled: BaseException, errors: Exception, /) -> NoReturn:
        """Raise `errors` while `cancelled` is propagating, and leave the task cancelled."""


_backends: dict[str, Loop] = {}


def running_loop() -> Loop:
    try:
        name = sniffio.current_async_library()
    except sniffio.AsyncLibraryNotFoundError:
        name = "no event loop"
    if name not in _backends:
        _backends[name] = _import_backend(name)
    return _backends[name]


def _import_backend(name: str) -> Loop:
    if name == "trio":
        from reclaim._waits import trio_loop

        return trio_loop
    if name == "asyncio":
        from reclaim._waits import asyncio_loop

        return asyncio_loop
    raise RuntimeError(
        f"this call needs a task of trio or asyncio, and runs under {name}; "
        "without one, use its _sync form"
    )


def current_task() -> Hashable | None:
    try:
        return running_loop().current_task()
    except RuntimeError:
        return None
