"""Checks of the plain arguments that several public calls share."""

import numbers


def checked_name(name: object) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str):
        raise TypeError(f"name must be a str or None, not {type(name).__name__}")
    return str.__str__(name)


def checked_seconds(seconds: object, role: str) -> float | None:
    if seconds is None:
        return None
    if type(seconds) is not float:
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
            raise TypeError(f"{role} must be seconds or None, not {type(seconds).__name__}")
        seconds = float(seconds)
    if not seconds >= 0:
        raise ValueError(f"{role} must be 0 seconds or more, not {seconds}")
    return seconds
