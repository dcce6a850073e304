"""Calling a vkCreate* or vkAllocate* function for the user, and tracking what it made."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

from reclaim._arguments import checked_name
from reclaim._core import NOW, each
from reclaim._foreign import handle_array
from reclaim._pools import forget_old_claim
from reclaim._resource import Resource


def create_and_track(
    reclaimer: Any,
    vk_create: Callable[..., Any],
    args: tuple[Any, ...],
    *,
    only_one: bool,
    allocator: Any,
    kind: int | None,
    pool: Any,
    holds: Iterable[Any],
    size: int,
    name: str | None,
    owner: object,
) -> list[Resource]:
    holds = each(holds, "holds")
    reclaimer._engine.check_trackable(kind, allocator, holds, size)
    checked_name(name)
    if owner is not None:
        weakref.ref(owner)
    if pool is None and args:
        pool = getattr(args[0], "commandPool", None) or getattr(args[0], "descriptorPool", None)
    if pool is not None and allocator is not None:
        raise ValueError("an object from a pool is made without an allocator; leave it out")

    made = vk_create(reclaimer._device, *args, *([allocator] if pool is None else []))
    is_several = isinstance(made, (list, tuple)) or handle_array(made) is not None
    handles = list(made) if is_several else [made]
    resources: list[Resource] = []
    try:
        if only_one and len(handles) != 1:
            raise ValueError(f"the call made {len(handles)} objects, not one; use create_many")
        for handle in handles:
            resources.append(
                reclaimer.track(
                    handle,
                    kind=kind,
                    allocator=allocator,
                    pool=pool,
                    holds=holds,
                    size=size,
                    name=name,
                    owner=owner,
                )
            )
            forget_old_claim(reclaimer._engine, resources[-1], just_made=True)
    except Exception as error:
        # The caller never saw these handles, so nobody else could destroy them.
        unwanted = [*resources, *handles[len(resources) :]]
        try:
            reclaimer.retire_many(unwanted, NOW, kind=kind, allocator=allocator, pool=pool)
        except Exception:
            error.add_note(f"The call made {handles!r}, which you must destroy yourself.")
        raise
    return resources
