"""Calling a vkCreate* or vkAllocate* function for the user, and tracking what it made."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

from reclaim._arguments import checked_name
from reclaim._core import NOW, each, is_handle, is_poolless
from reclaim._foreign import handle_array, struct_in
from reclaim._kinds import Kind
from reclaim._pools import POOL_KINDS, note_new_pool
from reclaim._resource import Resource

_DESCRIPTOR_POOL_CREATE_INFO = 33
_FREE_DESCRIPTOR_SET_BIT = 1
_NO_HOLDS = ()


def create_and_track(
    reclaimer: Any,
    vk_create: Callable[..., Any],
    args: tuple[Any, ...],
    only_one: bool,
    allocator: Any,
    kind: int | None,
    pool: Any,
    holds: Iterable[Any],
    size: int,
    name: str | None,
    owner: object,
) -> list[Resource]:
    engine = reclaimer._engine
    if holds is not _NO_HOLDS:
        holds = each(holds, "holds")
    engine.check_trackable(kind, allocator, holds, size)
    if name is not None:
        name = checked_name(name)
    if owner is not None:
        weakref.ref(owner)
    if pool is None and args and not is_poolless(args[0]):
        info = struct_in(args[0])
        pool = getattr(info, "commandPool", None) or getattr(info, "descriptorPool", None)
    if pool is not None and allocator is not None:
        raise ValueError("an object from a pool is made without an allocator; leave it out")

    if pool is None:
        made = vk_create(reclaimer._device, *args, allocator)
    else:
        made = vk_create(reclaimer._device, *args)
    is_several = not is_handle(made) and (
        isinstance(made, (list, tuple)) or handle_array(made) is not None
    )
    handles = list(made) if is_several else [made]
    resources: list[Resource] = []
    try:
        if only_one and len(handles) != 1:
            raise ValueError(f"the call made {len(handles)} objects, not one; use create_many")
        for handle in handles:
            resource = engine.track(handle, kind, allocator, pool, holds, size, name, owner)
            resources.append(resource)
            if resource._tracked_at is not None:
                reclaimer._name_for_debuggers(resource)
            if resource.kind in POOL_KINDS:
                cannot_free = resource.kind is Kind.DESCRIPTOR_POOL and _lacks_free_flag(args)
                note_new_pool(engine, resource, cannot_free=cannot_free)
    except Exception as error:
        # The caller never saw these handles, so nobody else could destroy them.
        unwanted = [*resources, *handles[len(resources) :]]
        try:
            reclaimer.retire_many(unwanted, NOW, kind=kind, allocator=allocator, pool=pool)
        except Exception:
            error.add_note(f"The call made {handles!r}, which you must destroy yourself.")
        raise
    return resources


def _lacks_free_flag(args: tuple[Any, ...]) -> bool:
    return any(
        getattr(info, "sType", None) == _DESCRIPTOR_POOL_CREATE_INFO
        and not info.flags & _FREE_DESCRIPTOR_SET_BIT
        for info in map(struct_in, args)
    )
