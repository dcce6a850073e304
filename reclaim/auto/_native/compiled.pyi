"""The compiled half of `reclaim.auto`.

A class whose name ends in `Base` has a Python subclass. The methods under "A subclass supplies" are
all that the compiled code calls of it, besides overrides of the steps that are listed here.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any, TypeAlias, TypeVar, final

from reclaim._errors import ReclaimError
from reclaim._internal_api import EngineRef
from reclaim._kinds import Kind
from reclaim._timeline import Point, Timeline

_T = TypeVar("_T")
_Uses: TypeAlias = dict[Any, Point]  # The latest point on each queue. Replaced, and never changed.

devices: dict[int, Any]
"""Each `Device`, by the value of its handle."""
queues: dict[int, Any]
"""Each `Queue`, by the value of its handle."""

def with_tables(function: Callable[..., _T], *args: Any) -> _T:
    """Call it as a hook calls its handler: without a GIL, no other such call runs beside it."""

def address(value: object) -> int:
    """The value of a handle or pointer in C form, or where a struct or bytes object lies."""

def tick() -> int:
    """A number that only rises, to tell which of two events came first."""

def count_interrupted_calls() -> int:
    """How many calls of the process Ctrl-C or the like has ended inside a hook."""

def count_visits() -> int:
    """How many rounds the compiled loops over nodes, records and garbage have made."""

# Call sites

def set_site_look_up(look_up: Callable[[], tuple[object, object]], depth: int) -> None:
    """`look_up` gives the site for the innermost `depth` Python calls, and their code objects.

    A stack is recognized only while those live.
    """

def current_site() -> Any:
    """Where the program made the call that is being handled."""

# Destroyed handles. `created` and `destroyed` are sites, and a kind of None means a VkDevice.

def remember_destroyed(
    handle: object, live: dict[int, Any], kind: Kind | None, created: object, destroyed: object
) -> int: ...
def refuse_destroyed(handle: object, command: str) -> int: ...
def destroyed_error(
    command: str, kind: Kind | None, value: int, created: object, destroyed: object
) -> ReclaimError: ...

# The graph

class Node:
    uses_are_optional: bool
    """Whether work may use it without using all that it refers to."""
    @property
    def refers_to(self) -> dict[Any, int]: ...
    @property
    def users(self) -> dict[Any, None]: ...
    @property
    def last_uses(self) -> _Uses: ...
    def link(self, used: Iterable[Node]) -> None: ...
    def note_uses(self, uses: _Uses) -> None:
        """These submits use it for certain."""

@final
class CommandRecord(Node):
    """A command buffer's contents, or a placeholder that retains the objects of a present."""

@final
class Graph:
    """The records of one device, and the destroyed objects that they retain."""

    @property
    def retained(self) -> dict[Any, None]: ...
    @property
    def retained_bytes(self) -> int: ...
    def begin(self, label: str) -> CommandRecord: ...
    def discard(self, record: CommandRecord) -> None:
        """It will never be submitted again, so release what it retains."""
    def discard_all(self) -> None: ...
    def force_release(self, needed: ObjectBase, reason: str) -> None:
        """`needed` must go now. A record that needs it for certain can no longer be submitted."""
    def labels_of(self, retained: ObjectBase, most: int) -> tuple[str, ...]:
        """Descriptions of the records that retain it."""

# Objects

class ObjectBase(Node):
    value: int
    handle: Any
    size: int
    allocator: Any
    create_site: Any
    """Its site, or None if other code made it."""
    destroy_site: Any
    resource: Any
    outbox: Any
    """Where it waits once it is due, if only certain calls may destroy it."""
    destroy_promptly: bool
    """The program could notice a delay, so it waits only for work that is known to use it."""
    any_work_may_use: bool
    """Whether work can use it without a command or a submit naming it."""
    def __init__(self, device: DeviceBase, kind: Kind) -> None: ...
    @property
    def device(self) -> Any: ...
    @property
    def kind(self) -> Kind: ...
    @property
    def older(self) -> Any:
        """A live object that was given the same handle value before."""
    @property
    def handle_reused(self) -> bool:
        """Whether a newer object has its value, so that it may be gone unseen."""
    @property
    def is_retired_by_program(self) -> bool:
        """Whether the program has retired this live object on the reclaimer itself."""
    @property
    def is_retained(self) -> bool: ...

    # A subclass supplies
    def describe(self, info: Any) -> None:
        """Take what is needed from the create info, before the driver sees it."""
    def destroy_before_new_use(self, is_certain: bool) -> None:
        """It is pending, and a command is about to name something that leads to it."""

    # Its steps, in their order
    def enter(self, handle: Any, site: Any, allocator: Any) -> None:
        """The driver has made it."""
    def on_program_destroy(self, given: object, site: Any) -> None:
        """The program destroys it, by the Python object `given`."""
    def leave_table(self, site: Any) -> None: ...
    def retain_or_schedule(self, site: Any) -> None:
        """Leave it to the records that need it, or else `schedule_destroy` it."""
    def schedule_destroy(self, ignore_possible_uses: bool) -> bool:
        """Choose the points that it waits for, and `retire` it. Returns whether there are any.

        With `ignore_possible_uses`, it waits only for work that is known to use it.
        """
    def leave_graph(self) -> int: ...
    def retire(self, points: list[Point]) -> None: ...
    def forget(self) -> None:
        """It is gone."""

    # Other things to ask of it
    def track(self, name: str | None) -> None: ...
    def move_to(self, outbox: Any) -> None: ...
    def note_address_taken(self) -> None: ...
    def unfinished_uses(self, ignore_possible_uses: bool, with_unseen: bool = True) -> list[Point]:
        """After `schedule_destroy`: the work that may use it, and had not ended at the last poll.

        Work with commands that we did not see counts only if it is `with_unseen`.
        """
    def count_if_possible_use_ignored(self) -> None:
        """Count it for the summary, if it goes before the end of work that may use it."""

    # With `skip_idle_waits`: why a wait for work that reaches it must be real, if it must.
    @property
    def real_wait_reason(self) -> str | None: ...
    @property
    def mapped_reason(self) -> str | None: ...
    def set_real_wait_reason(self, reason: str | None) -> None: ...
    def set_mapped_reason(self, reason: str | None) -> None: ...

class FenceBase(ObjectBase):
    @property
    def queue(self) -> Any: ...
    @property
    def point(self) -> Point | None:
        """Of its last submit or sparse bind, until the program has seen it signalled."""
    def note_signalled(self) -> None: ...

class PoolBase(ObjectBase):
    unchecked_frees: dict[Any, None]
    """The pending children that `free_unused` has yet to look at."""
    pending_frees: Any
    """The outbox of its children."""
    @property
    def children(self) -> dict[Any, None]: ...
    @property
    def freed(self) -> OrderedDict[Any, None]:
        """The children that the program has freed, and that are not yet gone."""
    @property
    def descriptors(self) -> dict[int, int]:
        """By type, how many its `children` have."""
    @property
    def freed_descriptors(self) -> dict[int, int]: ...

    # A subclass supplies
    def before_allocate(self, wanted: list[Any]) -> None:
        """Called if there are `freed` children, or an allocator."""
    def retry_allocate(self, call: Call, wanted: list[Any], result: int) -> int: ...
    def after_free(self) -> None:
        """Called if `freed` children are left."""

class ChildBase(ObjectBase):
    needs: tuple[tuple[int, int], ...]
    """Descriptor types, each with a count."""
    @property
    def pool(self) -> Any: ...
    @property
    def is_recorded(self) -> bool:
        """Whether a record that can still be submitted may need it."""
    def join(self, pool: PoolBase) -> None: ...
    def leave_pool(self) -> None: ...
    def unfinished_seen_uses(self) -> list[Point]:
        """The work that was seen to use it, and had not ended at the last poll."""
    def go_with_pool(self, site: Any) -> None:
        """It goes with its pool's reset or destroy, and must not be freed."""

class CommandBufferBase(ChildBase):
    @property
    def is_secondary(self) -> bool: ...
    def reset(self) -> None:
        """Discard its record."""

class SetBase(ChildBase):
    def write(self, binding: int, element: int, descriptors: list[list[Any]]) -> None: ...

def set_class(kind: Kind, object_class: type[ObjectBase]) -> None: ...
def new_object(device: DeviceBase, kind: Kind) -> Any: ...

# Devices and queues

@final
class RetiredObjects:
    """Objects that the reclaimer has been given, oldest first, until they are seen to be gone."""

    def __len__(self) -> int: ...
    def append(self, retired: ObjectBase) -> None: ...
    def prune(self) -> None:
        """Forget those that are gone."""

class DeviceBase:
    """Past `most_bytes` or 100,000 objects, only a certain use keeps garbage."""

    queues: list[Any]
    needs_collect: bool
    """Whether no waiter thread destroys for it."""
    deferred_waits: Any
    """With `skip_idle_waits`, its `DeferredIdleWaits`; otherwise None."""
    reach: Reach
    deferred_points: _Uses
    """The last submit before a skipped wait, on each queue."""
    def __init__(
        self,
        engine: EngineRef,
        allocator: Any,
        track: Callable[..., Any],
        most_bytes: int,
        waiting_allocators: set[Any],
        foreign: MutableMapping[tuple[Kind, int], Any],
    ) -> None: ...
    @property
    def engine(self) -> EngineRef: ...
    @property
    def allocator(self) -> Any:
        """What the driver uses for objects that have no allocator of their own."""
    @property
    def graph(self) -> Graph: ...
    @property
    def live(self) -> dict[Kind, dict[int, Any]]: ...
    @property
    def garbage_by_kind(self) -> dict[Kind, dict[int, Any]]:
        """Destroyed by the program, and perhaps not yet gone."""
    @property
    def foreign(self) -> MutableMapping[tuple[Kind, int], Any]:
        """Other code may destroy what it made, so each is known only while something uses it."""
    @property
    def limits(self) -> dict[Kind, int]: ...
    @property
    def retired(self) -> RetiredObjects:
        """Those of `garbage_by_kind` that a waiter thread or `collect` will destroy."""
    @property
    def signallers(self) -> list[QueueBase]:
        """The `queues`, and the sparse binds of each."""
    @property
    def most_bytes(self) -> int: ...

    # A subclass supplies
    def adopt_unknown(self, call: Call, kind: Kind, value: int, is_certain: bool) -> Any:
        """What a handle that is not live stands for. Unless `is_certain`, Vulkan may ignore it."""
    def remember_foreign(self, foreign: Any) -> None:
        """Remember an object that other code made, though nothing uses it."""
    def run_pending_destroys(self) -> None:
        """Run the destroys that no waiter thread will."""

    # What it offers
    def may_be_in_finalizer(self) -> bool:
        """Whether this call may be a finalizer's, which Python runs on one of our threads.

        That is the monitor, or a waiter whose destroy has reached Python through a callback. The
        program's own thread may then be using any pool or allocator.
        """
    def poll_queues(self) -> list[Point]:
        """Read the counters. Returns the points that cover all unfinished work."""
    def drop_uses(self, user: Node, used: list[Any]) -> None:
        """Undo one `link`, and release what was retained through it alone."""
    def would_exceed_limits(self, size: int) -> bool:
        """Whether garbage would, with one more object of that size."""
    def evict_all(self) -> bool:
        """Release what is retained only for a possible use. Returns whether there was any."""

def is_near_limit(device: DeviceBase, kind: Kind) -> bool: ...

class QueueBase:
    """The submits of a queue, or its sparse binds, which have a timeline of their own."""

    is_internally_synchronized: bool
    binds: QueueBase | None
    submitted_before_skip: int
    """The value of its `last_submit` at the device's last skipped wait."""
    def __init__(self, device: DeviceBase, handle: Any, timeline: Timeline, lock: Any) -> None: ...
    @property
    def device(self) -> Any: ...
    @property
    def timeline(self) -> Timeline: ...
    @property
    def point(self) -> Point: ...
    @property
    def last_submit(self) -> Point:
        """The latest point, except those of `submit_barrier`."""
    @property
    def completed(self) -> int: ...
    @property
    def awaited(self) -> int:
        """The highest value that the program has synchronized with, by a fence or a real wait."""
    @property
    def unseen_uses(self) -> _Uses:
        """Its last submit with commands that we did not see."""
    @property
    def fence(self) -> FenceBase | None:
        """That of its latest point, until the program has seen it signalled."""
    @property
    def presents(self) -> set[CommandRecord]: ...
    def has_reached(self, point: Point) -> bool: ...
    def note_awaited(self, point: Point) -> None: ...
    def retain_fence(self) -> None:
        """Call before the destroy of `fence`, to retain it until the next point or idle wait."""
    def call_if_free(
        self, timeout: float, function: Callable[..., object], args: tuple[Any, ...]
    ) -> None:
        """Call it with the queue's lock, unless that cannot be had in time."""
    def submit(self, count: int, first: int, fence: Any, named: list[Any]) -> int | None:
        """The VkResult, or None if the reclaimer is closed. The call names these objects."""
    def bind_sparse(self, call: Call, args: tuple[Any, ...], value: int, named: list[Any]) -> int:
        """Run `call` with `args`, whose last batch signals `value`."""
    def submit_barrier(self) -> None:
        """Put all later work of the queue after the earlier."""

def call_with_queues_locked(
    locked: list[Any], function: Callable[..., _T], args: tuple[Any, ...]
) -> _T: ...
def wait_for_idle(call: Call, waited_for: list[Any], total: Any, is_awaited: bool) -> int:
    """Run an idle wait, and add its time to `total`. Call with the queues locked."""

def note_idle(
    queue: QueueBase, point: Point, presents: list[CommandRecord], is_awaited: bool
) -> None:
    """An idle wait that began with this `point` and these `presents` has returned."""

def note_submit_through_reclaimer(queue_value: int, point: Point) -> None: ...

@final
class Reach:
    """With `skip_idle_waits`: which submits reach each object."""

    def reason_to_wait(self) -> str | None:
        """What the host can see, among all that unawaited work reaches."""
    def uses_before_skip(self, each: ObjectBase, skipped_at: int) -> _Uses:
        """The unawaited submits that reach it, from before the skipped wait at that tick."""

# Handlers. Their first parameters are what each needs of the Python half.

_Handler: TypeAlias = Callable[[Call], Any]
_Retry: TypeAlias = Callable[[Any, Call, int, Any], int]

def create_one(
    call: Call, device: DeviceBase, site: Any, allocator: Any, retry: _Retry | None
) -> int:
    """`retry` gets the device, the call, its failure and the allocator, and gives a new result."""

def handle_create(create_generally: _Handler, retry: _Retry, call: Call) -> int:
    """`create_generally` gets a call that an allocator or a device limit concerns."""

def handle_destroy(destroy_generally: _Handler, call: Call) -> Any:
    """`destroy_generally` gets the unusual calls.

    Those have an unknown or retired handle, an allocator, or a device with `background` off.
    """

def handle_bind(call: Call) -> int: ...
def handle_allocate(call: Call) -> int: ...
def handle_free(find_generally: Callable[[Any, Call], dict[Any, Any]], call: Call) -> int | None:
    """`find_generally` gives the children of a call in which any is unusual."""

def handle_begin(adopt: _Handler, inheritance_steps: tuple[Step, ...], call: Call) -> int:
    """`adopt` gives the object for a command buffer that other code allocated, or None."""

def handle_command(call: Call) -> Any: ...
def handle_execute(call: Call) -> None: ...
def handle_end(call: Call) -> int: ...
def handle_reset(call: Call) -> int: ...
def note_pushed_descriptors(read: Callable[[Any, Call], list[Any]], call: Call) -> None: ...
def handle_update(write_steps: tuple[Step, ...], copy_steps: tuple[Step, ...], call: Call) -> None:
    """For each write, the steps give a list of a set, a binding, an element and descriptors.

    For each copy, they give the first three for its source and for its target, and a count.
    """

def handle_submit(submit_several: Callable[[Any, Call, list[Any]], int | None], call: Call) -> int:
    """`submit_several` gets the queue, a call with several batches, and all that it names."""

def handle_queue_wait_idle(call: Call) -> int: ...
def handle_device_wait_idle(call: Call) -> int: ...
def handle_wait_for_fences(is_signalled: Callable[[Any], bool], call: Call) -> int: ...
def handle_get_fence_status(call: Call) -> int: ...
def handle_wait_for_semaphores(call: Call) -> int: ...

# Hooks

@final
class Step:
    """What a scan reads at `offset`, if `when` accepts the uint32 at `when_at`.

    With `kind`, a handle; it is `certain` if Vulkan never ignores it. With `chain`, a pNext chain,
    by the steps for each sType. With `inner`, elements that lie there or behind `pointers`
    pointers: `count` of them, or as many as the uint32 at `count_at` says. If they are `grouped`,
    each gives a list of its own. With `is_address`, nothing: it notes that the call was given a
    device address. With none of the four, a uint32.
    """

    def __init__(
        self,
        offset: int,
        *,
        kind: Kind | None = None,
        certain: bool = True,
        chain: dict[int, tuple[Step, ...]] | None = None,
        inner: tuple[Step, ...] | None = None,
        pointers: int = 0,
        stride: int = 0,
        count: int = 1,
        count_at: int = -1,
        grouped: bool = False,
        when: Callable[[int], object] | None = None,
        when_at: int = 0,
        is_address: bool = False,
    ) -> None: ...
    @property
    def kind(self) -> Kind | None: ...
    @property
    def inner(self) -> tuple[Step, ...] | None: ...

@final
class HookTable:
    """`on_lost` gets the first argument of each call that returns VK_ERROR_DEVICE_LOST."""

    pre_call: Callable[[Call], Callable[[Any], None] | int | None] | None
    """Sees each call first. It may give the result itself, or a function that is to get it."""
    def __init__(
        self,
        ffi: Any,
        read_as_binding: Callable[[Any, Any], Any],
        on_lost: Callable[[int], None],
    ) -> None: ...
    @property
    def hooks(self) -> dict[Any, Hook]:
        """By function pointer, the hooks that `call_api` takes for those."""
    def call_api(self, function: Any, *args: Any) -> Any:
        """In the place of the binding's `_callApi`."""

@final
class Hook:
    """Called like the cffi `function`. As an int, it is the address of that, or of `cast_as()`."""

    function: Any
    cast_as: Callable[[], Any] | None
    needs_no_pre_call: bool
    """Whether the table's `pre_call` is not asked."""
    def __init__(
        self,
        table: HookTable,
        name: str,
        function: Any,
        handler: Callable[[Call], Any] | None = None,
        command: object = None,
    ) -> None: ...
    @property
    def name(self) -> str: ...
    @property
    def handler(self) -> Callable[[Call], Any] | None: ...
    @property
    def command(self) -> Any: ...
    def __call__(self, *args: Any) -> Any: ...
    def __index__(self) -> int: ...
    def __int__(self) -> int: ...

@final
class Call:
    @property
    def command(self) -> Any: ...
    @property
    def name(self) -> str: ...
    @property
    def has_result(self) -> bool: ...
    @property
    def first(self) -> int:
        """The value of the first argument, which is the device, queue or command buffer."""
    @property
    def args(self) -> tuple[Any, ...]:
        """The arguments in C form. What they point to lasts as long as the call."""
    @property
    def given(self) -> tuple[Any, ...]:
        """The arguments as the program gave them."""
    @property
    def wrapped(self) -> bool:
        """Whether it came through one of the binding's Python functions."""
    def run(self, *args: Any) -> Any:
        """Call the real function, with the call's own arguments unless others are given."""
    def objects(self, device: DeviceBase, steps: tuple[Step, ...]) -> list[Any]:
        """Scan the arguments, as a struct with eight bytes for each.

        A handle that is not null gives its live object, or else what `device.adopt_unknown` gives.
        """
    def objects_at(
        self, device: DeviceBase, steps: tuple[Step, ...], pointer: object
    ) -> list[Any]: ...
