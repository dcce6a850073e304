"""Finds the name that was probably meant, for an error message.

difflib would slow every start, and if it were imported only at the error, a program's own
`difflib.py` or `heapq.py` could be run in its place.
"""

import itertools
from collections.abc import Iterable

_LEAST_LIKENESS = 0.6


def nearest(word: str, names: Iterable[str]) -> str | None:
    """The name with the largest share of letter pairs in common with `word`, if that is enough."""
    wanted = _pairs(word)

    def likeness(name: str) -> float:
        pairs = _pairs(name)
        return 2 * len(wanted & pairs) / (len(wanted) + len(pairs))

    best = max(names, key=likeness, default=None)
    return best if best is not None and likeness(best) >= _LEAST_LIKENESS else None


def _pairs(word: str) -> set[tuple[str, str]]:
    return set(itertools.pairwise(f" {word.casefold()} "))
