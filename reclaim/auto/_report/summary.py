"""The text that `reclaim run` prints at the end."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from reclaim.auto._commands.setup import settings, still_live
from reclaim.auto._native.compiled import with_tables
from reclaim.auto._report.call_sites import Site, sites

_SCREEN = 40
# How many places each section shows, and how many lines of callers and of causes each place has.
# The first of these that fits on a screen is taken.
_DETAIL = (10, 5, 5), (10, 2, 3), (5, 2, 2), (3, 2, 2), (3, 1, 1), (2, 1, 1), (1, 1, 1)
_BRANCHES_SHOWN = 2
_NO_DEVICE = "reclaim: saw no device: this process made none through the `vulkan` package"


class _Place:
    """What happened to one kind of object, or in one command, at one source line."""

    def __init__(self, subject: str, line: str) -> None:
        self.subject, self.line = subject, line
        self.stacks = Counter[tuple[str, ...]]()  # The callers, with the count of each.
        self.seconds: float | None = None
        self.skippable = 0
        self.needs = Counter[str]()

    @property
    def count(self) -> int:
        return self.stacks.total()

    @property
    def skipped(self) -> int:
        return self.skippable - self.needs.total()


_Section = tuple[str, str, list[_Place]]  # A heading, the verb for its places, and those.


def summary(workers: int) -> str:
    """`workers` is how many processes `multiprocessing` made."""
    lines = _fit(with_tables(_sections)) if settings.has_seen_device else [_NO_DEVICE]
    if workers:
        lines.append(
            f"reclaim: {_number(workers, 'multiprocessing worker')} not covered by this summary; "
            "only a forked worker has its destroys deferred"
        )
    return "".join(_printable(line) + "\n" for line in lines)


def _sections() -> list[_Section]:
    waited = _group(_counts(lambda site: site.waited))
    sections = [(f"{_total(waited, 'destroy')} had to wait for the GPU", "destroyed", waited)]
    if early := _group(_counts(lambda site: site.early)):
        sections.append((f"{_total(early, 'destroy')} came before the submit", "destroyed", early))
    if ignored := _group(_counts(lambda site: site.ignored_uses)):
        heading = f"{_total(ignored, 'destroy')} did not wait for a use that was only possible"
        sections.append((heading, "destroyed", ignored))
    if foreign := _group(_counts(lambda site: site.foreign)):
        sections.append((f"{_total(foreign, 'object')} came from other code", "destroyed", foreign))
    waits = _waits()
    idle = [each for each in waits if each.subject.endswith("Idle")]
    heading = f"{_total(idle, 'idle wait')}, {_seconds(idle)}"
    if any(each.skippable for each in idle):
        heading += f", {sum(each.skipped for each in idle)} skipped"
    sections.append((heading, "called", idle))
    if others := [each for each in waits if not each.subject.endswith("Idle")]:
        heading = f"{_total(others, 'fence or semaphore wait')}, {_seconds(others)}"
        sections.append((heading, "called", others))
    live = [(site, type_name, 1) for site, type_name in still_live()]
    leaks = _group(_counts(lambda site: site.leaked) + live)
    return [*sections, (f"{_total(leaks, 'object')} leaked", "created", leaks)]


def _counts(counts_of: Callable[[Site], Mapping[str, int]]) -> list[tuple[Site, str, int]]:
    every = list(sites.values())
    return [(site, *item) for site in every for item in list(counts_of(site).items())]


def _group(counts: Iterable[tuple[Site, str, int]]) -> list[_Place]:
    places: dict[tuple[str, str], _Place] = {}
    for site, subject, count in counts:
        _place(places, site, subject).stacks[tuple(site.callers)] += count
    return list(places.values())


def _waits() -> list[_Place]:
    places: dict[tuple[str, str], _Place] = {}
    for site in list(sites.values()):
        for command, waits in list(site.waits.items()):
            place = _place(places, site, command)
            place.stacks[tuple(site.callers)] += waits.count
            place.seconds = (place.seconds or 0.0) + waits.seconds
            place.skippable += waits.skippable
            place.needs.update(dict(waits.needs))
    return list(places.values())


def _place(places: dict[tuple[str, str], _Place], site: Site, subject: str) -> _Place:
    if (subject, site.text) not in places:
        places[subject, site.text] = _Place(subject, site.text)
    return places[subject, site.text]


def _fit(sections: list[_Section]) -> list[str]:
    for detail in _DETAIL:
        lines = [line for section in sections for line in _section_lines(*section, *detail)]
        if len(lines) <= _SCREEN:
            break
    return lines


def _section_lines(
    heading: str, verb: str, places: list[_Place], shown: int, callers: int, causes: int
) -> list[str]:
    ranked = sorted(places, key=lambda place: (-(place.seconds or 0), -place.count))
    lines = [f"reclaim: {heading}"]
    for place in ranked[:shown]:
        took = "" if place.seconds is None else f", {place.seconds:.3f} s"
        lines.append(f"  {place.count} {place.subject} {verb} at {place.line}{took}")
        lines += [f"      from {each}" for each in _callers(place.stacks, callers)]
        if place.skippable:
            lines.append(f"    {place.skipped} skipped")
            needs = place.needs.most_common()
            lines += [f"    {count} needed for {need}" for need, count in needs[:causes]]
            if more := sum(count for _, count in needs[causes:]):
                lines.append(f"    {more} needed for {_number(len(needs) - causes, 'other cause')}")
    if rest := ranked[shown:]:
        more = sum(place.count for place in rest)
        lines.append(f"  {more} more at {_number(len(rest), 'other place')}")
    return lines


def _callers(stacks: Counter[tuple[str, ...]], most: int) -> list[str]:
    """The callers that all stacks share, and then the most frequent of those where they part."""
    shared: list[str] = []
    for depth in range(max(map(len, stacks))):
        branches = Counter[str]()
        for stack, count in stacks.items():
            if depth < len(stack):
                branches[stack[depth]] += count
        if len(branches) > 1:
            text = ", ".join(line for line, _ in branches.most_common()[:_BRANCHES_SHOWN])
            if (rest := len(branches) - _BRANCHES_SHOWN) > 0:
                text += f" and {_number(rest, 'other line')}"
            return [*shared[: most - 1], text]
        shared += list(branches)
    return shared[:most]


def _total(places: list[_Place], noun: str) -> str:
    return _number(sum(place.count for place in places), noun)


def _seconds(places: list[_Place]) -> str:
    return f"{sum(place.seconds or 0.0 for place in places):.3f} s"


def _number(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _printable(text: str) -> str:
    # A file's name may hold a line break or a terminal's escape codes.
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
