"""Replacements for contextlib's `contextmanager` and `asynccontextmanager`, safe under Ctrl-C.

With contextlib's, Ctrl-C inside `__enter__` or `__exit__` can skip the generator's clean-up. Here
those methods are compiled, so no interrupt falls inside them.

The generator yields once, and cleans up in a `finally`. It cannot swallow the block's exception.
The result also works as a decorator, as contextlib's does.
"""

import functools
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from types import TracebackType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from reclaim._core import AsyncContextBase, BlockingContextBase

P = ParamSpec("P")
Q = ParamSpec("Q")
T = TypeVar("T")
R = TypeVar("R")


class BlockingContext(BlockingContextBase, Generic[T]):
    def __init__(self, _generator: Iterator[T], again: Callable[[], "BlockingContext[T]"]) -> None:
        self._again = again

    if TYPE_CHECKING:

        def __enter__(self) -> T: ...

    def __call__(self, function: Callable[Q, R]) -> Callable[Q, R]:
        @functools.wraps(function)
        def in_block(*args: Q.args, **kwargs: Q.kwargs) -> R:
            with self._again():
                return function(*args, **kwargs)

        return in_block


class AsyncContext(AsyncContextBase, Generic[T]):
    def __init__(
        self, _generator: AsyncGenerator[T, Any], again: Callable[[], "AsyncContext[T]"]
    ) -> None:
        self._again = again

    if TYPE_CHECKING:

        async def __aenter__(self) -> T: ...

    def __call__(self, function: Callable[Q, Awaitable[R]]) -> Callable[Q, Awaitable[R]]:
        @functools.wraps(function)
        async def in_block(*args: Q.args, **kwargs: Q.kwargs) -> R:
            async with self._again():
                return await function(*args, **kwargs)

        return in_block


class AwaitingContext(AsyncContext[T]):
    """Its generator is sent the exception that ended the block, or None, and may then await.

    This `__aexit__` is Python code, so Ctrl-C can fall at its very start. Under trio, `trio_loop`
    turns on trio's protection for it. Under asyncio the generator is dropped in that case, and the
    loop closes it.
    """

    async def __aexit__(
        self, _type: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            await self._generator.asend(error)
        except StopAsyncIteration:
            pass
        except BaseException as raised:
            # Python wraps these two when they leave a generator.
            is_wrapped = isinstance(error, StopIteration | StopAsyncIteration)
            if error is None or (raised.__cause__ if is_wrapped else raised) is not error:
                raise
            error.__traceback__ = traceback


def blocking_context(generate: Callable[P, Iterator[T]]) -> Callable[P, BlockingContext[T]]:
    return _maker(BlockingContext, generate)


def async_context(generate: Callable[P, AsyncGenerator[T]]) -> Callable[P, AsyncContext[T]]:
    """For a generator that does not await after its `yield`."""
    return _maker(AsyncContext, generate)


def awaiting_context(generate: Callable[P, AsyncGenerator[T, Any]]) -> Callable[P, AsyncContext[T]]:
    return _maker(AwaitingContext, generate)


def _maker(context: Callable[..., R], generate: Callable[P, object]) -> Callable[P, R]:
    @functools.wraps(generate)
    def make(*args: P.args, **kwargs: P.kwargs) -> R:
        return context(generate(*args, **kwargs), lambda: make(*args, **kwargs))

    return make
