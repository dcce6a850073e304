"""From samples to figures, and from figures to text."""

import math
import statistics
from collections.abc import Callable, Sequence

Reduce = Callable[[Sequence[float]], float]

median: Reduce = statistics.median


def p99(samples: Sequence[float]) -> float:
    """By nearest rank, so it is a sample: the largest, if there are fewer than 100."""
    return sorted(samples)[math.ceil(len(samples) * 99 / 100) - 1]


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    if value < 1e-6:
        return "0"
    decimals = 2 - math.floor(math.log10(float(f"{value:.3g}")))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def whole(value: float) -> str:
    return f"{value:,.0f}"


def ns(seconds: float) -> str:
    return f"{number(seconds * 1e9)} ns"


def us(seconds: float) -> str:
    return f"{number(seconds * 1e6)} µs"


def ms(seconds: float) -> str:
    return f"{number(seconds * 1e3)} ms"


def mib(size: float) -> str:
    return f"{number(size / 2**20)} MiB"


def size(count: float) -> str:
    return f"{number(count)} bytes"


def percent(share: float) -> str:
    return f"{number(share * 100)}%"


def times(ratio: float) -> str:
    return f"{number(ratio)}x"


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
