"""The examples run, and print what their pages show."""

import re

import pytest

from docs import refresh

PAGES = [path for path in refresh.WITH_EXAMPLES if refresh.EXAMPLE.search(path.read_text("utf-8"))]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def words_and_numbers(text):
    """Columns and line breaks move with the numbers, so the words are compared without them."""
    text = " ".join(text.split())
    return NUMBER.sub("#", text), NUMBER.findall(text)


def agree(printed, shown):
    """To one unit of the last decimal, which rounding can move. Counts and labels are exact."""
    decimals = len(shown.partition(".")[2])
    return abs(float(printed) - float(shown)) <= (1.001 * 10**-decimals if decimals else 0)


def differences(printed, shown):
    words, numbers = words_and_numbers(printed)
    shown_words, shown_numbers = words_and_numbers(shown)
    assert words.split() == shown_words.split(), "run python -m docs.refresh"
    pairs = zip(numbers, shown_numbers, strict=True)
    return [(new, old) for new, old in pairs if not agree(new, old)]


@pytest.mark.long
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_page_shows_what_its_examples_print(path):
    found = differences(refresh.with_outputs(path), path.read_text("utf-8"))
    assert found == [], "run python -m docs.refresh"


def test_a_stale_number_is_found():
    shown = "loglik -623.91 in 59 clusters, p = 0.165"
    assert differences("loglik  -623.92 in 59 clusters, p = 0.165", shown) == []
    stale = [("623.91", "-623.91"), ("58", "59"), ("0.167", "0.165")]
    assert differences("loglik 623.91 in 58 clusters, p = 0.167", shown) == stale


def test_an_output_is_replaced_and_shortened_as_the_page_has_it(tmp_path):
    page = tmp_path / "page.md"
    example = '```python\nprint("first", "last", sep="\\n\\n")\n```\n\n```text\n{}\n```\n'
    page.write_text(example.format("old\n...") + example.format("...\nold"))
    assert refresh.with_outputs(page) == example.format("first\n...") + example.format("...\nlast")
