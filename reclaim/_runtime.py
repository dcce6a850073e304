"""The state behind a Reclaimer, and the collecting that all its calls share."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from reclaim import _pools
from reclaim._commands import TIMELINE_COMMANDS, resolve_commands
from reclaim._config import Config
from reclaim._core import CollectPass, EngineRef, WaitRef
from reclaim._diagnose.log import log_unrecorded_use
from reclaim._diagnose.monitor import Monitor
from reclaim._foreign import dispatchable_address, handle_like
from reclaim._resource import Resource
from reclaim._stack import call_site
from reclaim._timeline import Point
from reclaim._waits.driver import Waits
from reclaim._waits.steps import BLOCKING_SLICE

# The budget of one collect on an event loop. Another task can take two iterations of the loop to
# resume, with a collect in each, so this is well under 1 ms.
_LOOP_SLICE = 0.0003
_FREES_PER_SECOND_OF_BUDGET = 1_000_000
_FEWEST_FREES = 256

# Called with the address of the device and the engine, for each reclaimer that is made.
on_attach: list[Callable[[int, EngineRef], None]] = []
# Called with the exception that ends a reclaimer's block, before it closes.
on_error_exit: list[Callable[["Runtime", BaseException], None]] = []


class Collected(NamedTuple):
    destroyed: int
    progressed: bool
    # Seconds until there is more to do, or None for not until the engine notifies.
    pause: float | None


class Runtime:
    """The engine and its Python helpers, shared by a Reclaimer and its timelines and resources."""

    def __init__(self, device: Any, config: Config, get_device_proc_addr: Any) -> None:
        address = dispatchable_address(device, "VkDevice")
        commands = resolve_commands(address, get_device_proc_addr)
        self.address, self.config = address, config
        self.handle_for_user = functools.partial(handle_like, device)
        self.has_timelines = all(commands[name] for name in TIMELINE_COMMANDS)
        self.engine = EngineRef(
            address,
            commands,
            Resource,
            Point,
            background=config.background,
            max_waiters=config.max_waiters,
            poll_interval=config.poll_interval,
            thread_safe_allocators=config.thread_safe_allocators,
            assume_in_use=config.assume_in_use,
            trace_events=config.trace_events,
            max_pending_bytes=config.max_pending_bytes,
            call_site=call_site if config.debug else None,
        )
        self.engine.runtime = self
        self.engine.on_pool_named = functools.partial(_pools.claim_if_unclaimed, self.engine)
        self.monitor = Monitor(self.engine, config.stall_after)
        self.waits = Waits(self.engine, config, self.monitor.check)
        self.signal_lock = threading.RLock()
        self.callback_errors = self.engine.callback_errors
        self._first_stage = 0
        for listener in on_attach:
            listener(address, self.engine)

    def collect(self, budget: float | None, *, on_event_loop: bool = False) -> Collected:
        """Run the due work that this thread may run, until none is left or `budget` is used up."""
        if self.engine.inside:
            return Collected(0, False, self.config.poll_interval)
        return self._run(CollectPass(self.engine, budget), budget, on_event_loop)

    def finish_collect(self, this_pass: CollectPass, budget: float | None) -> int:
        """The slow path of the compiled `Reclaimer.collect`: pools, callbacks, warnings, errors."""
        if self.engine.closed:
            raise self.engine.closed_error()
        if not self.engine.inside:
            if not (this_pass.destroyed and this_pass.is_late()):
                self._run(this_pass, budget, False)
            self.engine.raise_callback_errors()
        if self.engine.lost and not self.engine.closing:
            raise self.engine.failure()
        return this_pass.destroyed

    def _run(self, this_pass: CollectPass, budget: float | None, on_event_loop: bool) -> Collected:
        """Cycle through three stages, until none of them makes progress or time is up.

        Stage 0 processes what is due on the timelines. Stage 1 frees command buffers and descriptor
        sets into their pools. Stage 2 runs the collect queue: the callbacks and destroys that
        waiter threads must not run.
        """
        threaded = self.waits.threaded
        progressed = False
        pause = None
        stage, stages_run, idle_stages = self._first_stage, 0, 0
        while idle_stages < 3:
            this_pass.progressed = False
            if stage == 0:
                this_pass.run_lanes(not threaded)
                if self.engine.warn_of_unrecorded_use(log_unrecorded_use):
                    this_pass.run_lanes(not threaded)
            elif stage == 1:
                # Freeing a command buffer releases what it held. That comes before the callbacks,
                # so that those objects and the callbacks still go in the order of their retires.
                pause = self._free_into_pools(this_pass, budget)
            else:
                this_pass.run_collect_queue(self.callback_errors, not (threaded and on_event_loop))
            stage = (stage + 1) % 3
            idle_stages = 0 if this_pass.progressed else idle_stages + 1
            progressed |= this_pass.progressed
            stages_run += 1
            # Even a budget of zero destroys one object, which may take several stages to reach.
            if (this_pass.destroyed or (progressed and stages_run >= 5)) and this_pass.is_late():
                pause = 0.0
                break
        # If time ran out, resume at the next stage, so that a flood in one starves no other.
        self._first_stage = stage if pause == 0 else 0
        if this_pass.drop_references():
            pause = 0.0
        if not threaded and pause != 0:
            self.monitor.check()
        return Collected(this_pass.destroyed, progressed, pause)

    def _free_into_pools(self, this_pass: CollectPass, budget: float | None) -> float | None:
        pause = None
        for pool in self.engine.due_pools():
            if not (_pools.may_free(pool) or self.engine.closing):
                _pools.wake_pool_thread(pool)
                continue
            seconds = 1000.0 if budget is None else min(budget, 1000.0)
            most = max(_FEWEST_FREES, int(seconds * _FREES_PER_SECOND_OF_BUDGET))
            if not this_pass.free(pool, most, None if pool.claim is None else pool.claim.lock):
                pause = self.config.poll_interval
            if this_pass.progressed and this_pass.is_late():
                break
        return pause

    def collect_slice(self, wait: WaitRef) -> float | None:
        """Collect for a moment, on behalf of a wait. Returns that wait's next pause."""
        on_event_loop = wait.loop is not None
        budget = _LOOP_SLICE if on_event_loop else BLOCKING_SLICE
        return self.collect(budget, on_event_loop=on_event_loop).pause

    def refuse_reentry(self, call: str) -> None:
        """Raise if this thread is inside a deferred callback or a destroy of this reclaimer."""
        if self.engine.inside:
            raise RuntimeError(
                f"{call} would wait for the callback or destroy that it was called from; "
                "call it afterwards"
            )
