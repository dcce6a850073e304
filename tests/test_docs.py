"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?sm)^```{language}\n(.*?)^```$", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run_examples(page, folder):
    """A page's blocks continue each other, so they are one program."""
    program = folder / "example.py"
    program.write_text("\n".join(blocks(page, "python")), "utf-8")
    command = [sys.executable, "-W", "error", program]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_without_a_complaint(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stderr
    # The page on faults shows one, which is logged.
    complaints = [line for line in result.stderr.splitlines() if "reclaim.left_behind" not in line]
    assert not complaints
    if page.name == "README.md":
        assert result.stdout == "destroyed: True\n"


def test_the_explanation_shown_is_the_one_printed(tmp_path):
    def without_figures(text):
        return re.sub(r"0x\w+|for \S+ s", "", text)

    page = ROOT / "docs/diagnosing.md"
    printed = run_examples(page, tmp_path).stdout
    assert without_figures(blocks(page, "text")[0]) in without_figures(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https://)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_architecture_page_names_only_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    names = re.findall(r"`([\w/]+\.(?:py|pyx|pxi))`", text)
    assert names
    assert [name for name in names if not any((ROOT / "reclaim").rglob(name))] == []
