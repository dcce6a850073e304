"""The `vulkan` package, imported at first use: importing it fails when there is no loader."""

from typing import Any

from reclaim._errors import driver_error
from reclaim._loader import require_binding


class _Binding:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Introspection must not load Vulkan.
            raise AttributeError(name)
        value = getattr(require_binding(), name)
        setattr(self, name, value)
        return value


vk: Any = _Binding()


def address(handle: Any) -> int:
    """A cffi handle or an int, as an int."""
    return int(vk.ffi.cast("uintptr_t", handle))


def check(command: str, result: int) -> None:
    """Raise unless a command that was called without the binding's wrapper succeeded."""
    if result != 0:
        raise driver_error(command, result, "see the validation messages")
