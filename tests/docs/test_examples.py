"""The examples run, and print what their pages show."""

import re

import pytest

from docs import refresh

PAGES = [path for path in refresh.WITH_EXAMPLES if refresh.EXAMPLE.search(path.read_text("utf-8"))]


def without_digits(text):
    """Simulated figures differ between the PyMC lines, and columns and line breaks move with them."""
    return re.sub(r"([<=] ?)?-?\d[\d.,]*", "0", " ".join(text.split())).split()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_page_shows_what_its_examples_print(path):
    shown = path.read_text("utf-8")
    assert without_digits(refresh.with_outputs(path)) == without_digits(shown), "run python -m docs.refresh"


def test_an_output_is_replaced_and_shortened_as_the_page_has_it(tmp_path):
    page = tmp_path / "page.md"
    example = '```python\nprint("first", "last", sep="\\n\\n")\n```\n\n```text\n{}\n```\n'
    page.write_text(example.format("old\n...") + example.format("...\nold"))
    assert refresh.with_outputs(page) == example.format("first\n...") + example.format("...\nlast")
