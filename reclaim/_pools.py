"""Decides which thread may free into a command or descriptor pool.

Vulkan requires external synchronization of a pool. So each pool is claimed, either by one thread or
with a lock that any thread may take.

An unclaimed pool is claimed implicitly by the first thread that passes it to the reclaimer. Code
that can run on any thread claims nothing: a deferred callback, a waiter thread, `__del__`,
`weakref.finalize`, a retire through `owner=`, and all that the cycle collector runs. A signal
handler does claim, and so does a plain weakref callback or `ffi.gc` destructor that runs as its
last reference goes: claim the pool before those can run.

A new pool may get the handle value of one that the program destroyed itself. It then inherits that
pool's claim, unless `create` makes it or it is claimed explicitly.
"""

import contextlib
import inspect
import weakref
from typing import Any

from reclaim._core import EngineRef, PoolRef, ResourceBase, Topic
from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim._stack import in_finalizer
from reclaim._this_thread import this_thread

POOL_KINDS = frozenset(kind.pool for kind in Kind if kind.pool)


class PoolClaim:
    """Any thread that takes `lock` may free into the pool; with no lock, only `thread` may."""

    def __init__(self, lock: Any = None, *, implicit: bool = False) -> None:
        if lock is not None and (
            not hasattr(lock, "__enter__")
            or inspect.iscoroutinefunction(getattr(lock, "acquire", None))
        ):
            raise TypeError(f"lock must be like a threading.Lock, not {type(lock).__name__}")
        self.lock = lock
        self.implicit = implicit
        self.thread = weakref.ref(this_thread.token)


def claim_pool(engine: EngineRef, pool: PoolRef, claim: PoolClaim) -> None:
    pool.claim = claim
    engine.notify(Topic.WORK)


def claim_if_unclaimed(engine: EngineRef, pool: PoolRef) -> None:
    """Claim the pool for this thread, except from code that could be running on any thread."""
    if is_unclaimed(pool) and not engine.inside and not in_finalizer():
        claim_pool(engine, pool, PoolClaim(implicit=True))


def forget_old_pool(engine: EngineRef, resource: ResourceBase) -> None:
    """On `track` of a pool, forget what was assumed of an earlier pool with that handle value."""
    if resource.kind in POOL_KINDS:
        with contextlib.suppress(ReclaimError):  # A close on another thread has just retired it.
            pool = engine.pool(resource)
            if not pool.has_children:
                pool.set_cannot_free(False)
                if pool.claim and pool.claim.implicit:
                    pool.claim = None


def note_new_pool(engine: EngineRef, resource: ResourceBase, *, cannot_free: bool) -> None:
    with contextlib.suppress(ReclaimError):
        pool = engine.pool(resource)
        pool.claim = None
        pool.set_cannot_free(cannot_free)


def is_unclaimed(pool: PoolRef) -> bool:
    """True if the pool has no claim, or if it has no lock and its thread has ended.

    The program may have handed such a pool to any thread, so none frees into it without a claim.
    """
    return pool.claim is None or (pool.claim.lock is None and pool.claim.thread() is None)


def may_free(pool: PoolRef) -> bool:
    claim = pool.claim
    return claim is not None and (claim.lock is not None or claim.thread() is this_thread.token)


def wake_pool_thread(pool: PoolRef) -> None:
    """Wake the pool's thread if it is waiting behind others in a line, where nothing else would."""
    token = None if pool.claim is None else pool.claim.thread()
    wait = None if token is None else token.wait
    if wait is not None and wait.is_behind_in_line:
        wait.wake()
