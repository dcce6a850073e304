"""Puts a result into the manual's performance page."""

from pathlib import Path

from bench import plots, tables
from bench.results import BenchError, Result, replace_text

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"

_START, _END = "<!-- figures -->\n", "<!-- /figures -->\n"


def update(result: Result, page: Path) -> None:
    """Replace what is between the page's markers, and the pictures in plots/ beside it."""
    text = page.read_text(encoding="utf-8")
    before, _, rest = text.partition(_START)
    _, found, after = rest.partition(_END)
    if not found:
        raise BenchError(f"{page} needs a line {_START.strip()}, and later a line {_END.strip()}")
    if missing := [name for name in tables.TABLES if name not in result.sections]:
        raise BenchError(f"the page needs a whole run, and this one lacks {', '.join(missing)}")
    if not plots.available():
        raise BenchError("the page needs plots; install matplotlib")
    drawn = plots.draw(result, page.parent / "plots")
    links = {name: f"plots/{path.name}" for name, path in drawn.items()}
    replace_text(page, f"{before}{_START}\n{tables.markdown(result, links)}\n{_END}{after}")
