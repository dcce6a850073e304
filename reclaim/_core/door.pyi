from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeAlias, TypeVar, final

from reclaim._core.native import EngineRef
from reclaim._errors import ReclaimError
from reclaim._kinds import Kind

_T = TypeVar("_T")

def with_tables(function: Callable[..., _T], *args: Any) -> _T:
    """Call it as a door calls its handler: without a GIL, no other such call runs beside it."""

def address(value: object) -> int:
    """The value of a handle or pointer in C form, or where a struct or bytes object lies."""

@final
class StackCache(Generic[_T]):
    """Remembers what `look_up` gives for the innermost `depth` Python calls, for `most` stacks.

    `look_up` also returns their code objects, since a stack is known only while those live.
    """

    def __init__(self, depth: int, most: int, look_up: Callable[[], tuple[_T, object]]) -> None: ...
    def current(self) -> _T: ...

# In these three, `created` and `destroyed` are sites, and a kind of None means a VkDevice.
def mark_spent(
    handle: object, live: dict[int, Any], kind: Kind | None, created: object, destroyed: object
) -> int: ...
def refuse_spent(handle: object, command: str) -> int: ...
def destroyed_error(
    command: str, kind: Kind | None, value: int, created: object, destroyed: object
) -> ReclaimError: ...
def prune(retired: deque[Any]) -> int:
    """Forget the oldest of these retired objects, as far as they are gone."""

def tick() -> int:
    """Orders the commands of recordings and the queries of device addresses."""

class Node:
    addressed: int
    """The tick at which the program first took its device address."""
    loose: bool
    """Whether work may use it without using all that it refers to."""
    keepers: frozenset[Any]
    @property
    def uses(self) -> dict[Any, int]: ...
    @property
    def users(self) -> set[Any]: ...
    @property
    def last_uses(self) -> dict[object, Any]:
        """The last submits that used it, besides those of the nodes that still reach it."""
    @property
    def stale(self) -> set[Any] | None:
        """What it reaches that the program has destroyed, and that is not yet gone."""
    def link(self, used: Iterable[Node]) -> None: ...
    def unlink(self, in_flight: dict[object, Any]) -> None:
        """Leave the graph. What it used inherits the work that is `in_flight`."""
    def note_uses(self, uses: dict[object, Any]) -> None: ...
    def above(self) -> dict[Any, bool]:
        """Itself and all that reach it, each with whether it does so for certain."""
    def mark_stale(self, holders: Iterable[Node]) -> None: ...
    def unmark_stale(self) -> None: ...

class RecordingNode(Node):
    follows_addresses: bool
    """Whether it may follow the device addresses that were taken before `last_command`."""
    is_opaque: bool
    """Whether it executes commands that we did not see."""
    is_ended: bool
    submitted: bool
    lost: str | None
    """Why it must not be submitted."""
    @property
    def secondaries(self) -> list[Any]:
        """The recordings that it executes."""
    @property
    def last_command(self) -> int: ...
    def note(self, used: list[Any]) -> None:
        """Call before the driver records a command that names these objects."""

class DeviceBase:
    """A subclass gives `look`, `meet`, `attend` and `foreign`. `track` is like the engine's.

    Past `most_bytes` or 100,000 objects, garbage waits only for the work that may use it.
    """

    last_look: tuple[int, float, list[Any]]
    """The epoch, the expiry and the result of a `look`."""
    waiting_allocators: set[Any]
    polled: bool
    """Whether no waiter thread destroys for it."""
    def __init__(
        self,
        engine: EngineRef,
        graph: Any,
        allocator: Any,
        retired: deque[Any],
        track: Callable[..., Any],
        most_bytes: int,
    ) -> None: ...
    @property
    def live(self) -> dict[Kind, dict[int, Any]]: ...
    @property
    def dying(self) -> dict[Kind, dict[int, Any]]:
        """Destroyed by the program, and perhaps not yet gone."""
    @property
    def limits(self) -> dict[Kind, int]: ...
    @property
    def retired(self) -> deque[Any]:
        """Those of `dying` that the reclaimer will destroy, oldest first."""
    @property
    def graph(self) -> Any: ...
    @property
    def engine(self) -> EngineRef: ...
    @property
    def allocator(self) -> Any:
        """What the driver uses for objects that have no allocator of their own."""
    @property
    def epoch(self) -> int: ...
    @property
    def unseen(self) -> Node:
        """Its `last_uses` are the last submits with commands that we did not see."""
    @property
    def surely_unseen(self) -> Node:
        """The same, but only those that `note_unseen` was told of."""
    @property
    def most_bytes(self) -> int: ...
    def has_no_room_for(self, size: int) -> bool:
        """Whether garbage has reached a limit. That on bytes counts only if `size` is not 0."""
    def end_epoch(self) -> None:
        """Call after each submit and wait, to void the last look."""
    def note_unseen(self, uses: dict[object, Any]) -> None:
        """These submits have commands that we did not see, and so may use anything."""
    def in_flight(self) -> list[Any]:
        """The points that cover all work submitted so far, less those seen to be reached."""
    def uses_of(self, above: dict[Any, bool]) -> dict[object, Any]:
        """The last submits that were seen to reach a node."""
    def drop_uses(self, user: Node, used: list[Any]) -> None:
        """Undo one `link`, and let go of what was kept through it alone."""

class ObjectBase(Node):
    """A subclass gives `tracked_from_creation` and `is_unused`."""

    value: int
    handle: Any
    size: int
    allocator: Any
    created: Any
    """Its site, or None if other code made it."""
    destroyed: Any
    resource: Any
    scarce: bool
    """To defer it would show, so it waits only for the work that may use it."""
    came_early: bool
    """Whether the summary has counted its destroy as one before the submit."""
    outbox: Any
    """Where it waits once it is due, if only certain calls may destroy it."""
    def __init__(self, device: DeviceBase, kind: Kind) -> None: ...
    @property
    def device(self) -> Any: ...
    @property
    def kind(self) -> Kind: ...
    @property
    def twin(self) -> Any:
        """An older object with the same handle value."""
    @property
    def in_doubt(self) -> bool:
        """Whether its value was handed out again, so that it may be gone unseen."""
    def enter(self, handle: Any, site: Any, allocator: Any) -> None:
        """The driver has made it."""
    def track(self, name: str | None) -> None: ...
    def move_to(self, outbox: Any) -> None: ...
    def is_handed_over(self) -> bool:
        """Whether the program has retired this live object on the reclaimer itself."""
    def leave_table(self, site: Any) -> None: ...
    def end(self, given: object, site: Any) -> None:
        """The program destroys it, by the Python object `given`."""
    def destroy(self, site: Any) -> None:
        """Give it to the recordings that need it, or else `finish` it."""
    def finish(self) -> bool:
        """Destroy it, now or after the work in flight. Returns whether it has to wait."""
    def with_unnamed_uses(self, uses: dict[object, Any], points: list[Any]) -> dict[object, Any]:
        """`uses`, and the work among `points` that may use it though we saw no command for it."""
    def retire(self, points: list[Any]) -> None: ...
    def forget(self) -> None:
        """It is gone."""

class QueueBase:
    """A subclass gives `release_fence`."""

    fence: int
    """Of the submit at `point`. A point does not cover its own fence, but the next one does."""
    fence_keeper: Any
    def __init__(self, device: DeviceBase, engine: Any, handle: Any) -> None: ...
    @property
    def device(self) -> Any: ...
    @property
    def engine(self) -> Any: ...
    @property
    def point(self) -> Any:
        """Of the program's last submit."""
    def submit(self, count: int, first: int, fence: Any, named: list[Any]) -> int | None:
        """The VkResult, or None if the reclaimer is closed. The batches name these objects."""
    def submitted(self, point: Any, fence: int, named: list[Any]) -> None: ...

def handle_submit(
    queues: dict[int, Any], submit_several: Callable[[Any, Call], int | None], call: Call
) -> int:
    """The handler of vkQueueSubmit and vkQueueSubmit2."""

class SetBase(ObjectBase):
    starts: dict[int, int]
    """The first slot of each binding. They follow on, since an update runs into the next."""
    @property
    def slots(self) -> dict[int, list[Any]]: ...
    bindless_slots: tuple[range, ...]
    bindless: Node | None
    """A loose node, through which the set uses what is in `bindless_slots`."""
    def user_at(self, slot: int) -> Node: ...
    def slot(self, binding: int, element: int) -> int: ...
    def write(self, binding: int, element: int, descriptors: list[list[Any]]) -> None: ...

def update_sets(
    devices: dict[int, Any], steps: tuple[Step, ...], copy: Callable[[Any, Call], None], call: Call
) -> None:
    """The handler of vkUpdateDescriptorSets.

    For each write, `steps` give a list of a set, a binding, an element and descriptors.
    """

def set_class(kind: Kind, object_class: type[ObjectBase], describes: bool) -> None:
    """If it `describes`, its `describe` gets the create info before the driver does."""

def new_object(device: DeviceBase, kind: Kind) -> Any: ...

_Retry: TypeAlias = Callable[[Any, Call, int, Any], int]

def create_one(
    call: Call, device: DeviceBase, site: Any, allocator: Any, retry: _Retry | None
) -> int:
    """`retry` gets the device, the call, its failure and the allocator, and gives a new result."""

def create_plainly(
    call: Call, devices: dict[int, Any], sites: StackCache[Any], retry: _Retry
) -> int | None:
    """`create_one` where no allocator or limit is concerned. None if the call needs more."""

def destroy_plainly(call: Call, devices: dict[int, Any], sites: StackCache[Any]) -> bool:
    """`end` a live object that no allocator concerns. Returns False if the call needs more."""

@final
class Step:
    """What a scan reads at `offset`, if `when` accepts the uint32 at `when_at`.

    With `kind`, a handle; it is `certain` if Vulkan never ignores it. With `chain`, a pNext chain,
    by the steps for each sType. With `inner`, elements that lie there or behind `pointers`
    pointers: `count` of them, or as many as the uint32 at `count_at` says. If they are `grouped`,
    each gives a list of its own. With none of the three, a uint32.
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
    ) -> None: ...
    @property
    def kind(self) -> Kind | None: ...
    @property
    def inner(self) -> tuple[Step, ...] | None: ...

@final
class Doorway:
    """`on_lost` gets the first argument of each call that returns VK_ERROR_DEVICE_LOST."""

    guard: Callable[[Call], Callable[[Any], None] | int | None] | None
    """Sees each call first. It may give the result itself, or a function that is to get it."""
    def __init__(
        self,
        ffi: Any,
        read_as_binding: Callable[[Any, Any], Any],
        on_lost: Callable[[int], None],
    ) -> None: ...
    @property
    def doors(self) -> dict[Any, Door]:
        """By function pointer, the doors that `call_api` takes for those."""
    def call_api(self, function: Any, *args: Any) -> Any:
        """In the place of the binding's `_callApi`."""

@final
class Door:
    """Called like the cffi `function`. As an int, it is the address of that, or of `cast_as()`."""

    function: Any
    cast_as: Callable[[], Any] | None
    passes_guard: bool
    """Whether the doorway's guard is not asked."""
    def __init__(
        self,
        doorway: Doorway,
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

        A handle that is not null gives its live object, or what `device.meet` gives, if any.
        """
    def objects_at(
        self, device: DeviceBase, steps: tuple[Step, ...], pointer: object
    ) -> list[Any]: ...
