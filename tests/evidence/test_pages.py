"""The commands behind docs/evidence."""

import argparse
import re

import pytest

from benchmarks.evidence import pages, residual_bands, sampling
from benchmarks.evidence.designs import tables as designs
from benchmarks.evidence.verdicts import __main__ as verdicts


@pytest.mark.parametrize(
    ("page", "tables"),
    [
        ("papers.md", set(designs.TABLES)),
        ("verdicts.md", set(verdicts.TABLES)),
        ("residuals.md", set(residual_bands.TABLES)),
        ("sampling.md", {*sampling.TABLES, "mixing_pymc5", "mixing_pymc6"}),
    ],
)
def test_every_table_of_a_page_is_one_of_its_command(page, tables):
    text = (pages.EVIDENCE / page).read_text("utf-8")
    assert set(re.findall(r"<!-- table (\w+) -->\n\n\|", text)) == tables
    assert len(re.findall(r"\n\n\|", text.partition("## Case studies")[0])) == len(tables)


def test_work_resumes_after_half_a_line(tmp_path):
    (tmp_path / "squares.jsonl").write_text('[0, "kept"]\n[2, "kept"]\n[3, ')
    options = argparse.Namespace(saved=tmp_path, cores=1)
    assert pages.records("squares", lambda k: k * k, 4, options) == ["kept", 1, "kept", 9]
    assert pages.records("squares", lambda k: None, 4, options) == ["kept", 1, "kept", 9]


def test_a_table_is_read_as_it_was_written(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- table small -->\n<!-- end -->\n")
    arguments = ["--page", str(page), "--saved", str(tmp_path)]
    pages.main("small", "", {"small": lambda _: [["a", "b"], [1, ""]]}, "", arguments)
    pages.main("small", "", {"small": lambda _: [["a"], ["printed alone"]]}, "", [*arguments, "--print"])
    assert pages.read(page, "small") == [{"a": "1", "b": ""}]
