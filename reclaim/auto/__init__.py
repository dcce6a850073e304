"""The `vulkan` package, with each destroy deferred until the GPU is done with the object.

Write `from reclaim import auto as vk`. Importing this module patches nothing.
"""

from typing import TYPE_CHECKING, Any

from reclaim.auto._commands.setup import configure as configure
from reclaim.auto._commands.setup import reclaimer_of as reclaimer_of
from reclaim.auto._intercept.hooks import package as _package

# What `from vulkan import *` gives and no more, so that no name of a program's is shadowed.
__all__ = [each for each in vars(_package) if not each.startswith("_")]

globals().update(
    (key, value)
    for key, value in vars(_package).items()
    if not key.startswith("__") or key == "__version__"
)

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
