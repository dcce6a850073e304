"""Gives public classes and functions their public module, for tracebacks, `repr` and `pickle`."""

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    for name in namespace["__all__"]:
        value = namespace[name]
        if callable(value) and value.__module__ != namespace["__name__"]:
            value.__module__ = namespace["__name__"]
