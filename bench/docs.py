"""Puts a result into the manual's performance page, and its full tables beside the benchmark."""

from pathlib import Path

from bench import plots, tables
from bench.results import BenchError, Result, replace_text

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
TABLES_PAGE = Path(__file__).with_name("README.md")

_START, _END = "<!-- figures -->\n", "<!-- /figures -->\n"


def update(result: Result, page: Path, tables_page: Path) -> None:
    """Replace what is between each page's markers, and the pictures in plots/ beside `page`."""
    frames = [_around_figures(each) for each in (page, tables_page)]
    if missing := [name for name in tables.TABLES if name not in result.sections]:
        raise BenchError(f"the page needs a whole run, and this one lacks {', '.join(missing)}")
    if not plots.available():
        raise BenchError("the page needs plots; install matplotlib")
    pictures = [
        f"![{tables.TABLES[name].title}](plots/{path.name})\n"
        for name, path in plots.draw(result, page.parent / "plots").items()
    ]
    texts = "\n".join([tables.summary(result), *pictures]), tables.sections(result)
    for path, (before, after), text in zip((page, tables_page), frames, texts, strict=True):
        replace_text(path, f"{before}{_START}\n{text}\n{_END}{after}")


def _around_figures(page: Path) -> tuple[str, str]:
    before, _, rest = page.read_text(encoding="utf-8").partition(_START)
    _, found, after = rest.partition(_END)
    if not found:
        raise BenchError(f"{page} needs a line {_START.strip()}, and later a line {_END.strip()}")
    return before, after
