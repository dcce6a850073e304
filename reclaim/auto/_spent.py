"""The Python handle objects that the program has destroyed and still holds.

A handle's value proves nothing, since the driver may have given it to an object that native code
made. But to pass the very same Python object again is a mistake for certain. The doors check.
"""

import weakref
from functools import partial
from typing import Any, NamedTuple

from reclaim._errors import AlreadyRetiredError, ClosedError, ReclaimError
from reclaim.auto._binding import ffi
from reclaim.auto._sites import Site

_CData = ffi.CData


class Ending(NamedTuple):
    type_name: str
    value: int
    created: Site | None
    destroyed: Site

    def error(self, command: str) -> ReclaimError:
        what = f"{command}: {self.type_name} {self.value:#x}"
        if self.type_name == "VkDevice":
            return ClosedError(
                f"{what} was already destroyed at {self.destroyed.text}, with all its objects; a "
                "device must be destroyed once, after its objects"
            )
        origin = f", created at {self.created.text}," if self.created else ""
        return AlreadyRetiredError(
            f"{what}{origin} was already destroyed at {self.destroyed.text}; an object must be "
            "destroyed only once, and not used afterwards"
        )


spent: dict[int, tuple[object, Ending]] = {}


def mark_spent(handle: Any, ending: Ending) -> None:
    if isinstance(handle, _CData):
        key = id(handle)
        spent[key] = weakref.ref(handle, partial(spent.pop, key)), ending
