from collections.abc import Callable
from typing import Any, TypeAlias, final

from reclaim._kinds import Kind

_Missing: TypeAlias = Callable[[Kind, int, bool], object]

def address(value: object) -> int: ...
def stack_key(depth: int) -> bytes: ...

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

def scan(
    steps: tuple[Step, ...], pointer: object, tables: dict[Kind, dict[int, Any]], missing: _Missing
) -> list[Any]:
    """For each handle that is not null, its entry in `tables`, or what `missing` gives, if any."""

@final
class Doorway:
    """`spent` maps the `id` of a handle object to a pair, whose second item has `error(command)`.

    `on_lost` gets the first argument of each call that returns VK_ERROR_DEVICE_LOST.
    """

    def __init__(
        self,
        ffi: Any,
        read_as_binding: Callable[[Any, Any], Any],
        spent: dict[int, Any],
        on_lost: Callable[[int], None],
    ) -> None: ...
    @property
    def doors(self) -> dict[Any, Door]:
        """By function pointer, the doors that `call_api` takes for those."""
    def call_api(self, function: Any, *args: Any) -> Any:
        """In the place of the binding's `_callApi`."""

@final
class Door:
    """Called like the cffi `function`. As an int, it is that function's address."""

    function: Any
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
    def scan(
        self, steps: tuple[Step, ...], tables: dict[Kind, dict[int, Any]], missing: _Missing
    ) -> list[Any]:
        """`scan` the arguments, as a struct with eight bytes for each."""
