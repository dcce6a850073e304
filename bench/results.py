"""The stored form of a run. It keeps every sample, so that reports can be made again."""

import dataclasses
import json
from pathlib import Path
from typing import Any, TypeAlias

FORMAT = "reclaim-bench"
VERSION = 1

_LARGEST_FILE = 32 << 20
_LARGEST_SAMPLE = 1e18

Row: TypeAlias = dict[str, list[float]]
"""The samples of each metric, in seconds, bytes or counts."""


class BenchError(Exception):
    """A failure that the user can mend, or a measurement that cannot be trusted."""


@dataclasses.dataclass
class Section:
    rows: dict[str, Row] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def add(self, row: str, **samples: float) -> None:
        for metric, sample in samples.items():
            self.rows.setdefault(row, {}).setdefault(metric, []).append(float(f"{sample:.7g}"))


@dataclasses.dataclass
class Result:
    machine: dict[str, str]
    settings: dict[str, Any]
    sections: dict[str, Section] = dataclasses.field(default_factory=dict)

    def samples(self, section: str, row: str, metric: str) -> list[float]:
        return self.sections.get(section, Section()).rows.get(row, {}).get(metric, [])

    def save(self, path: Path) -> None:
        document = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self)}
        replace_text(path, json.dumps(document) + "\n")


def replace_text(path: Path, text: str) -> None:
    """Write a file so that an interruption leaves the old one whole."""
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def load(path: Path) -> Result:
    with path.open("rb") as file:
        data = file.read(_LARGEST_FILE + 1)
    try:
        if len(data) > _LARGEST_FILE:
            raise ValueError(f"it is larger than {_LARGEST_FILE >> 20} MiB")
        return _read(json.loads(data))
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path} is not a benchmark result that can be read: {error}") from None


def _read(document: Any) -> Result:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is not int or version != VERSION:
        raise ValueError(f"its format version is {version!r:.20}; this checkout reads {VERSION}")
    machine = _mapping(document.get("machine"), "machine")
    if not all(isinstance(text, str) for text in machine.values()):
        raise ValueError("machine must hold only text")
    settings = _mapping(document.get("settings"), "settings")
    for key in ("objects", "largest_backlog"):
        if type(settings.get(key)) is not int:
            raise ValueError(f"settings.{key} must be a whole number")
    sections = _mapping(document.get("sections"), "sections")
    return Result(machine, settings, {name: _section(name, sections[name]) for name in sections})


def _section(name: str, stored: Any) -> Section:
    rows = _mapping(_mapping(stored, name).get("rows"), f"{name}.rows")
    for label, row in rows.items():
        for metric, samples in _mapping(row, f"{name}.{label}").items():
            if not (isinstance(samples, list) and samples and all(map(_is_sample, samples))):
                raise ValueError(f"{name}.{label}.{metric} must be a list of numbers, none below 0")
    notes = stored.get("notes")
    if not (isinstance(notes, list) and all(isinstance(note, str) for note in notes)):
        raise ValueError(f"{name}.notes must be a list of text")
    return Section(rows, notes)


def _mapping(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a JSON object")
    return value


def _is_sample(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < _LARGEST_SAMPLE
