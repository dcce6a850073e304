"""The reclaimer's settings, and the reader of their TOML file."""

import codecs
import dataclasses
import operator
import os
import re
import reprlib
from typing import Any, Self

_MAX_FILE_BYTES = 64 * 1024
_DAY = 86_400

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclasses.dataclass(frozen=True)
class _Flag:
    def check(self, value: object) -> bool:
        if not isinstance(value, bool):
            raise TypeError
        return value

    def __str__(self) -> str:
        return "true or false"


@dataclasses.dataclass(frozen=True)
class _Seconds:
    low: float
    high: float

    def check(self, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise TypeError
        if not self.low <= value <= self.high:  # NaN fails this too.
            raise ValueError
        return float(value)

    def __str__(self) -> str:
        return f"a number of seconds from {self.low} to {self.high}"


@dataclasses.dataclass(frozen=True)
class _Count:
    unit: str
    low: int
    high: int

    def check(self, value: Any) -> int:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
        if not self.low <= count <= self.high:
            raise ValueError
        return count

    def __str__(self) -> str:
        return f"a whole number of {self.unit} from {self.low} to {self.high}"


def _setting(default: object, allowed: _Flag | _Seconds | _Count) -> Any:
    return dataclasses.field(default=default, metadata={"allowed": allowed})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """A reclaimer's settings. `dataclasses.replace` makes a changed copy.

    A value of the wrong type is a TypeError, and one out of range a ValueError. A bool is no
    number, a count is an int, and NaN and infinity are out of every range.
    """

    background: bool = _setting(True, _Flag())
    """Destroy on waiter threads. If false, the reclaimer starts no thread."""
    poll_interval: float = _setting(0.001, _Seconds(1e-05, 60))
    """Seconds between polls of anything that no thread blocks on, such as a timeline or a lock."""
    shutdown_timeout: float = _setting(5.0, _Seconds(0, _DAY))
    """Seconds that `close` waits for the GPU."""
    stall_after: float = _setting(5.0, _Seconds(0.001, _DAY))
    """Seconds without progress before a stall warning."""
    max_pending_bytes: int | None = _setting(None, _Count("bytes", 1, 2**63 - 1))
    """The cap that `reserve` keeps pending plus reserved bytes under, or None for no cap."""
    max_waiters: int = _setting(8, _Count("threads", 0, 1024))
    """How many timelines get a waiter thread each. The rest are polled."""
    thread_safe_allocators: bool = _setting(True, _Flag())
    """If false, a destroy that has an allocator waits for `collect`: no waiter thread runs it."""
    abandon_on_device_lost: bool = _setting(False, _Flag())
    """After device loss, have `close` leave the objects instead of destroying them."""
    debug: bool = _setting(False, _Flag())
    """Record where objects are tracked and retired, and pass their names to Vulkan."""
    trace_events: int = _setting(0, _Count("events", 0, 10_000_000))
    """How many of the latest events to keep for `write_trace`. 0 turns tracing off."""
    assume_in_use: bool = _setting(False, _Flag())
    """A retire or defer with no `after` also waits for all that the queues have submitted."""

    def __post_init__(self) -> None:
        for field in _FIELDS.values():
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            try:
                object.__setattr__(self, field.name, field.metadata["allowed"].check(value))
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{_rule(field)}, not {_show(value)}") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file of top-level settings. Those it leaves out keep their defaults.

        Anything wrong with the contents is a ValueError that names the file. A file that cannot
        be opened is an OSError.
        """
        path = os.fspath(path)  # `open` would take an int for a file descriptor, and close it.
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
        try:
            settings = _parse(_decode(data))
            for key, value in settings.items():
                _check_key(key, value)
            return cls(**settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None


_FIELDS = {field.name: field for field in dataclasses.fields(Config)}


def _rule(field: dataclasses.Field[object]) -> str:
    unset = " (leave it out for no limit)" if field.default is None else ""
    return f"{field.name} must be {field.metadata['allowed']}{unset}"


def _show(value: object) -> str:
    if isinstance(value, int) and value.bit_length() > 128:  # It may be too long for `repr`.
        return "a number of that size"
    return ("the string " if isinstance(value, str) else "") + reprlib.repr(value)


def _decode(data: bytes) -> str:
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError(f"larger than {_MAX_FILE_BYTES // 1024} KiB, the limit for a config file")
    marked = (encoding for mark, encoding in _MARKED_ENCODINGS.items() if data.startswith(mark))
    # Keys and values are ASCII, so a legacy code page can only have touched comments. Anywhere
    # else, the replacement character is a syntax error.
    text = data.decode(next(marked, "utf-8"), "replace")
    if "\0" in text:
        raise ValueError("binary, or UTF-16 without a byte-order mark; save the file as UTF-8")
    text = text.lstrip("\ufeff").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str) -> dict[str, Any]:
    import tomllib  # Here, to keep `import reclaim` short.

    try:
        return tomllib.loads(text + "\n")  # So that an error in the last line gets a line number.
    except RecursionError:
        raise ValueError("nested too deeply; each setting is one `key = value` line") from None
    except ValueError as error:
        problem = f"not valid TOML: {error}"
        if place := re.search(r"at line (\d+)", problem):
            line = text.split("\n")[int(place[1]) - 1].strip()
            problem += f": {line[:80]!a}"
            if field := _FIELDS.get(line.partition("=")[0].strip()):
                problem += f"; {_rule(field)}, and given once"
        raise ValueError(problem) from None


def _check_key(key: str, value: object) -> None:
    if key in _FIELDS:
        return
    if isinstance(value, dict):
        raise ValueError(f"unknown table {key[:80]!r}; settings go at the top level, in no table")
    import difflib

    if nearest := difflib.get_close_matches(key.lower(), _FIELDS, n=1, cutoff=0.5):
        raise ValueError(f"unknown setting {key[:80]!r}; did you mean {nearest[0]!r}?")
    raise ValueError(f"unknown setting {key[:80]!r}; the settings are {', '.join(_FIELDS)}")
