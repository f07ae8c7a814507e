"""Gather the summary in docs/evidence/index.md from the tables of the pages beside it."""

import re

import numpy as np

from benchmarks.evidence import pages

RATE = r"[01]\.\d+"


def cells(page, table):
    """A table's filled cells, without the first column."""
    rows = pages.read(pages.EVIDENCE / page, table)
    return [cell for row in rows for cell in list(row.values())[1:] if cell]


def rates(page, *tables):
    return [float(rate) for table in tables for cell in cells(page, table) for rate in re.findall(RATE, cell)]


def leading(found):
    return [float(cell.split()[0].rstrip(";")) for cell in found]


def span(values):
    return f"{min(values):.0%} to {max(values):.0%}"


def average(values):
    return f"{np.mean(values):.0%} on average, {min(values):.0%} at worst"


def report_sizes():
    tables = "sizes", "grouped_sizes", "as_written", "three_effects", "mixtures"
    return rates("verdicts.md", *tables) + rates("draws.md", "sizes")


def right_first():
    return leading(cells("verdicts.md", "confusion"))


def summary(_=None):
    grouped = [row["right"] for row in pages.read(pages.EVIDENCE / "verdicts.md", "grouped_confusion")]
    power = pages.read(pages.EVIDENCE / "papers.md", "power")
    shape, gradient, printed = (
        np.mean([float(row[column]) for row in power]) for column in ("`shape`", "`gradient`", "paper's T")
    )
    tables = "alonso_2", "alonso_3", "drikvandi_1", "drikvandi_2", "huang_2", "huang_3", "lin_2", "lin_3"
    beside = [cell for table in tables for cell in cells("papers.md", table) if "(" in cell]
    mixing = [row["R-hat"] for line in "56" for row in pages.read(pages.EVIDENCE / "sampling.md", f"mixing_pymc{line}")]

    yield ["question", "measured", "aim"]
    yield ["[Correct models that the report rejects](verdicts.md#correct-models)", span(report_sizes()), "5%"]
    yield ["[The true cause comes first](verdicts.md#the-first-finding)", average(right_first()), "high"]
    yield ["[The same, with several groupings](verdicts.md#several-groupings)", average(leading(grouped)), "high"]
    covered = [float(row["`overall`"]) for row in pages.read(pages.EVIDENCE / "answers.md", "with_faults")]
    yield ["[Coverage of `sensitivity`'s overall interval under a fault](answers.md)", average(covered), "95%"]
    yield [
        "[Correct models that one of the papers' default tests rejects](papers.md#size)",
        span(rates("papers.md", "sizes_without_refits", "sizes_with_refits")),
        "5%",
    ]
    yield [
        "[Correct models that a Shapiro-Wilk test of predicted effects rejects]"
        "(papers.md#the-shapiro-wilk-test-on-predicted-effects)",
        span(rates("papers.md", "shapiro_wilk")),
        "5%; pmcheck does not use it",
    ]
    yield [
        "[Mean power against skewed effects, at 50 and 80 clusters](papers.md#drikvandi-verbeke-and-molenberghs-2017)",
        f"`shape` {shape:.0%}, `gradient` {gradient:.0%}",
        f"the paper's {printed:.0%}",
    ]
    yield [
        "[Rates that agree with the papers' own](papers.md#the-papers-studies)",
        f"{sum('†' not in cell for cell in beside)} of {len(beside)}",
        "all; the page discusses the others",
    ]
    yield ["[Correct models that cross a residual band](residuals.md)", span(rates("residuals.md", "bands")), "5%"]
    yield ["[The sampler's largest R-hat on toenail](sampling.md#mixing)", max(mixing), "under 1.01"]


if __name__ == "__main__":
    pages.main("summary", __doc__, {"summary": summary}, "index.md")
