"""The pages' links hold in the repository, and what the code wrote into them is current."""

import json
import re

import pytest

from benchmarks.evidence import summary
from docs import refresh
from docs.refresh import DOCS, ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", ROOT / "notebooks" / "README.md", *sorted(DOCS.rglob("*.md")), *NOTEBOOKS]
GUIDES_WORDS = 5000


def name_of(path):
    return str(path.relative_to(ROOT))


def prose(path):
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"(?ms)^```.*?^```$", "", text)


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(path))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(path):
    text = re.sub(r"`[^`\n]*`", "", prose(path))
    for link in re.findall(r"\]\(([^)\s]+)\)", text) + re.findall(r'src="([^"]+)"', text):
        file, _, anchor = link.partition("#")
        target = path.parent / file if file else path
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            yield link


@pytest.mark.parametrize("path", PAGES, ids=name_of)
def test_every_link_leads_to_a_file_and_a_heading(path):
    assert list(broken_links(path)) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `first` one\n[a](#the-first-one) [b](page.md#second) [c](other.md)\n")
    assert list(broken_links(page)) == ["page.md#second", "other.md"]


@pytest.mark.parametrize("name", refresh.TABLES)
def test_a_generated_table_is_current(name):
    assert refresh.with_table(name) == refresh.TABLES[name][0].read_text("utf-8"), "run python -m docs.refresh"


def test_the_readme_repeats_the_summary():
    readme = prose(ROOT / "README.md")
    assert f"rejects [{summary.span(summary.report_sizes())} of correct" in readme
    assert f"first in {summary.average(summary.right_first()).split()[0]} of data sets" in readme


def test_the_guides_are_short():
    assert sum(len(path.read_text("utf-8").split()) for path in (DOCS / "guides").glob("*.md")) < GUIDES_WORDS
