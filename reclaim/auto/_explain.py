"""A device's reclaimer, whose `explain` also shows what recordings keep."""

import dataclasses
import types
from collections import Counter
from collections.abc import Iterable
from typing import Any

from reclaim import _foreign
from reclaim._core import ObjectBase, with_tables
from reclaim._diagnose.explain import Explanation, Obstacle, group_live
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim.auto._graph import Graph

_MOST_NAMED = 5


class DeviceReclaimer(Reclaimer):
    _graph = Graph()

    def explain(self, resource: Any = None) -> Explanation:
        return with_tables(self._explain, resource)

    def _explain(self, resource: Any) -> Explanation:
        kept = list(self._graph.kept)
        if resource is not None:
            found = [each for each in kept if _stands_for(resource, each)]
            return Explanation((_obstacle(found[:1]),)) if found else super().explain(resource)
        groups: dict[object, list[ObjectBase]] = {}
        for each in kept:
            groups.setdefault(each.keepers, []).append(each)
        plain = super().explain()
        tracked = [each for each in kept if each.resource is not None]
        resources = {each.resource for each in tracked}
        return dataclasses.replace(
            plain,
            obstacles=(*plain.obstacles, *map(_obstacle, groups.values())),
            live_groups=group_live(set(self._engine.live_resources()) - resources),
            live=plain.live - len(tracked),
            live_bytes=plain.live_bytes - sum(each.size for each in tracked),
        )


def _stands_for(given: Any, kept: ObjectBase) -> bool:
    if isinstance(given, Resource):
        return given is kept.resource
    return _foreign.address(given, "a handle") == kept.value


def _obstacle(kept: list[ObjectBase]) -> Obstacle:
    return Obstacle(
        why="recording",
        count=len(kept),
        size=sum(each.size for each in kept),
        age=0.0,
        kinds=types.MappingProxyType(dict(Counter(each.kind.type_name for each in kept))),
        objects=_first(
            f"{each}, destroyed at {each.destroyed.text}" for each in kept if each.destroyed
        ),
        holders=_first(sorted(recording.label for recording in kept[0].keepers)),
    )


def _first(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(text for text, _ in zip(texts, range(_MOST_NAMED), strict=False))
