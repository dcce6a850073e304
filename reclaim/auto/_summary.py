"""The text that `reclaim run` prints at the end."""

from collections import Counter
from collections.abc import Callable, Mapping

from reclaim._core import with_tables
from reclaim.auto._setup import settings, still_live
from reclaim.auto._sites import Site, sites

_PLACES_SHOWN = 10
_MANY_IDLE_WAITS = 20

_Counts = Counter[tuple[Site, str]]


def summary(workers: int) -> str:
    """`workers` is how many processes `multiprocessing` made."""
    lines = with_tables(_findings) if settings.has_seen_device else [_NO_DEVICE]
    if workers:
        lines.append(
            f"reclaim: {_number(workers, 'multiprocessing worker')} not covered by this summary; "
            "only a forked worker has its destroys deferred"
        )
    idle_waits = _gather(lambda site: site.idle_waits).total()
    if idle_waits >= _MANY_IDLE_WAITS and not _gather(lambda site: site.skippable):
        lines.append(_SUGGESTION)
    return "".join(_printable(line) + "\n" for line in lines)


_SUGGESTION = "reclaim: to skip the idle waits that nothing depends on, add --skip-idle-waits"
_NO_DEVICE = "reclaim: saw no device: this process made none through the `vulkan` package"


def _findings() -> list[str]:
    waits = _gather(lambda site: {kind.type_name: n for kind, n in site.waited.copy().items()})
    early, foreign = _gather(lambda site: site.early), _gather(lambda site: site.foreign)
    idle_waits = _gather(lambda site: site.idle_waits)
    leaks = _gather(lambda site: site.leaked) + Counter(still_live())
    seconds = sum(site.idle_seconds.get(name, 0.0) for site, name in idle_waits)
    lines = [f"reclaim: {_number(waits.total(), 'destroy')} had to wait for the GPU"]
    lines += _places(waits, "destroyed")
    if early:
        lines.append(f"reclaim: {_number(early.total(), 'destroy')} came before the submit")
        lines += _places(early, "destroyed")
    if foreign:
        lines.append(f"reclaim: {_number(foreign.total(), 'object')} came from other code")
        lines += _places(foreign, "destroyed")
    heading = f"reclaim: {_number(idle_waits.total(), 'idle wait')}, {seconds:.3f} s"
    if skippable := _gather(lambda site: site.skippable):
        lines.append(f"{heading}, {sum(_skipped(*key) for key in skippable)} skipped")
        lines += _places(idle_waits, "called", shown=len(idle_waits))  # Each is one to look at.
    else:
        lines += [heading, *_places(idle_waits, "called")]
    lines.append(f"reclaim: {_number(leaks.total(), 'object')} leaked")
    return lines + _places(leaks, "created")


def _gather(counts_of: Callable[[Site], Mapping[str, int]]) -> _Counts:
    every = list(sites.values())
    return Counter({(site, k): n for site in every for k, n in dict(counts_of(site)).items()})


def _needs(site: Site, command: str) -> Counter[str]:
    return Counter({need: n for (name, need), n in dict(site.needs).items() if name == command})


def _skipped(site: Site, command: str) -> int:
    return site.skippable[command] - _needs(site, command).total()


def _places(counts: _Counts, verb: str, shown: int = _PLACES_SHOWN) -> list[str]:
    seconds = {(site, name): site.idle_seconds.get(name) for site, name in counts}
    ranked = sorted(counts, key=lambda key: (-(seconds[key] or 0), -counts[key]))
    lines = []
    for site, name in ranked[:shown]:
        time = seconds[site, name]
        took = "" if time is None else f", {time:.3f} s"
        lines.append(f"  {counts[site, name]} {name} {verb} at {site.text}{took}")
        lines += [f"      from {each}" for each in site.callers]
        if name in site.skippable:
            lines.append(f"    {_skipped(site, name)} skipped")
            lines += [f"    {n} needed for {need}" for need, n in _needs(site, name).most_common()]
    if rest := ranked[shown:]:
        more = sum(counts[key] for key in rest)
        lines.append(f"  {more} more at {_number(len(rest), 'other place')}")
    return lines


def _number(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _printable(text: str) -> str:
    # A file's name may hold a line break or a terminal's escape codes.
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
