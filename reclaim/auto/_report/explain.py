"""A device's reclaimer, whose `explain` also shows what command buffers retain."""

import dataclasses
import types
from collections import Counter
from typing import Any

from reclaim import _foreign
from reclaim._diagnose.explain import Explanation, Obstacle, group_live
from reclaim._internal_api import engine_of
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim.auto._native.compiled import Graph, ObjectBase, with_tables

_MOST_NAMED = 5


class DeviceReclaimer(Reclaimer):
    _graph = Graph()

    def show_retained(self, graph: Graph) -> None:
        self._graph = graph

    def explain(self, resource: Any = None) -> Explanation:
        return with_tables(self._explain, resource)

    def _explain(self, resource: Any) -> Explanation:
        groups: dict[tuple[str, ...], list[ObjectBase]] = {}
        for each in list(self._graph.retained):
            if resource is None or _stands_for(resource, each):
                groups.setdefault(self._graph.labels_of(each, _MOST_NAMED), []).append(each)
        obstacles = tuple(_obstacle(*group) for group in groups.items())
        if resource is not None:
            return Explanation(obstacles[:1]) if obstacles else super().explain(resource)
        plain = super().explain()
        tracked = [each for group in groups.values() for each in group if each.resource]
        resources = {each.resource for each in tracked}
        return dataclasses.replace(
            plain,
            obstacles=(*plain.obstacles, *obstacles),
            live_groups=group_live(set(engine_of(self).live_resources()) - resources),
            live=plain.live - len(tracked),
            live_bytes=plain.live_bytes - sum(each.size for each in tracked),
        )


def _stands_for(given: Any, retained: ObjectBase) -> bool:
    if isinstance(given, Resource):
        return given is retained.resource
    return _foreign.address(given, "a handle") == retained.value


def _obstacle(holders: tuple[str, ...], retained: list[ObjectBase]) -> Obstacle:
    named = retained[:_MOST_NAMED]
    return Obstacle(
        why="recording",
        count=len(retained),
        size=sum(each.size for each in retained),
        age=0.0,
        kinds=types.MappingProxyType(dict(Counter(each.kind.type_name for each in retained))),
        objects=tuple(f"{each}, destroyed at {each.destroy_site.text}" for each in named),
        holders=holders,
    )
