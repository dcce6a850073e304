"""The rarer steps in the life of an object. `_native/objects.pxi` has its usual way."""

from collections.abc import Iterable
from typing import Any

from reclaim._internal_api import destroy_now, is_waiting
from reclaim._kinds import Kind
from reclaim.auto._native.compiled import ObjectBase, address, set_class
from reclaim.auto._state.allocators import Allocator


class Object(ObjectBase):
    """One object, from its creation until it is really gone. Subclasses add rules for `kinds`."""

    __slots__ = ()

    def __init_subclass__(cls, kinds: Iterable[Kind] = ()) -> None:
        for kind in kinds:
            set_class(kind, cls)

    def __str__(self) -> str:
        return f"{self.kind.type_name} {self.value:#x}"

    def set_foreign_handle(self, handle: Any) -> None:
        """Other code has made it, and may have mapped or filled it too."""
        self.handle, self.value = handle, address(handle)
        if self.device.deferred_waits and self.kind is not Kind.SEMAPHORE:
            self.set_real_wait_reason(f"a {self.kind.type_name} that other code made")

    def become_foreign(self) -> None:
        """Treat it from now on as if other code had made it."""
        if self.resource is not None:
            self.resource.detach()
        self.leave_table(None)
        self.create_site = self.resource = self.allocator = None
        self.set_foreign_handle(self.handle)

    def try_destroy_now(
        self,
        in_effect: Allocator | None = None,
        *,
        ignore_possible_uses: bool = False,
        with_unseen: bool = True,
    ) -> bool:
        """Destroy a pending object, unless it has `unfinished_uses`. Returns whether it is gone.

        `in_effect` is the allocator that the program expects to run in the present call.
        """
        if self.is_retained or not (self.resource and self.resource.retired):
            return False
        if self.unfinished_uses(ignore_possible_uses, with_unseen):
            return False
        if allocator := self.allocator or self.device.allocator:
            in_effect = None if self.device.may_be_in_finalizer() else in_effect
            is_gone = bool(allocator.if_allowed(self.destroy_now, in_effect))
        else:
            is_gone = self.destroy_now()
        if is_gone and ignore_possible_uses:
            self.count_if_possible_use_ignored()
        return is_gone

    def destroy_now(self) -> bool:
        if is_gone := self.resource is None or destroy_now(self.resource):
            self.forget()
        return is_gone

    def destroy_before_new_use(self, is_certain: bool) -> None:
        self.device.wait_for_skipped_work(self)
        self.device.poll_queues()
        # Only a descriptor that is not bindless would invalidate the command buffer.
        self.try_destroy_now(ignore_possible_uses=is_certain)

    def is_pending(self) -> bool:
        """True if the driver has yet to destroy it, so that no new object can have its value."""
        if self.resource is None:
            return self.is_retained
        return not self.resource.retired or is_waiting(self.resource)


for _kind in Kind:
    set_class(_kind, Object)
