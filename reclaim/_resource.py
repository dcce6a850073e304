"""Tracked objects, and the recordings that cover them until their work is submitted."""

from reclaim._core import RecordingBase, ResourceBase, WaitRef
from reclaim._errors import AlreadyRetiredError
from reclaim._waits.progress import Progress
from reclaim._waits.steps import WORK, Steps


class Resource(ResourceBase):
    """A tracked Vulkan object, from `track` to its destroy. Leaving its `with` retires it."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<Resource {self._describe()}, {self._status}>"

    async def wait_destroyed(self) -> None:
        """Wait until the object is destroyed, collecting meanwhile."""
        await self._engine.runtime.waits.wait(self._steps)

    def _name_for_debuggers(self) -> None:
        if self.name:
            text = self.name.encode(errors="backslashreplace").replace(b"\0", b"\\0")
            self._engine.set_name(self, text)

    def _steps(self, wait: WaitRef) -> Steps:
        wait.topics = WORK
        wait.for_destroy(self)
        runtime = self._engine.runtime
        progress = Progress(self._engine)
        while not self.destroyed:
            if self._status == "detached":
                raise AlreadyRetiredError(
                    f"{self._describe()} is detached, so it is not ours to destroy"
                )
            pause = runtime.collect_slice(wait)
            if not self.destroyed:
                progress.check()
                yield pause
        self._engine.confirm_progress()


class Recording(RecordingBase):
    """Protects the objects of work that is not submitted yet. See `Reclaimer.recording`."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<Recording, {'ended' if self._ended else 'open'}>"
