"""A small slice of docs/evidence/papers.md. Each rate must be compatible with the paper's at the 0.1% level.

That allows about ±0.13 with 200 data sets, and ±0.16 with the 100 of Lin's slower design.
"""

import re

import numpy as np
import pytest
from scipy import stats

import pmcheck
from benchmarks.evidence.designs import __main__ as script
from benchmarks.evidence.designs import alonso, angel, common, drikvandi, huang, lin, published
from pmcheck.graph.evaluate.program import Program


@pytest.mark.parametrize(
    ("design", "n", "check", "theirs", "their_n"),
    [
        (lambda: alonso.table2("discrete", 4, 200), 200, "set", published.ALONSO_2["discrete", 4][2][0], 500),
        (lambda: alonso.table3("variance", 1, 2), 200, "set", published.ALONSO_3["variance", 1][2][0], 500),
        (lambda: drikvandi.table1("F", 200) | {"tests": []}, 200, "T*", published.DRIKVANDI_1["F", "T*"][2], 1000),
        (lambda: huang.table2("III"), 200, "beta[t]", published.HUANG_2["III"][2], 300),
        (lambda: lin.table2("bimodal", 0.5), 100, "global", published.LIN_2["bimodal"][2][0], 2000),
    ],
)
@pytest.mark.long
def test_a_cell_of_each_paper(design, n, check, theirs, their_n):
    options = design() | {"n_datasets": n, "bootstrap": 0}
    found = pmcheck.study(**options, random_seed=0, cores=1).table.loc["given", check].iloc[-1]
    counts = np.rint([[found.rate * found.n, (1 - found.rate) * found.n], [theirs * their_n, (1 - theirs) * their_n]])
    assert found.n >= 0.9 * n
    assert stats.fisher_exact(counts).pvalue > 0.001


def test_angels_correct_model_recovers_the_papers_estimates():
    summary = angel.design("correct", 2000)["model_or_fit"].summary(variances=True)
    error = np.sort(summary["estimate"]) - np.sort([2.451, 1.390, 0.548, 0.536, 0.569, 0.888, 0.404])
    assert np.abs(error).max() < 4 * summary["se"].max()


@pytest.mark.parametrize("law", ["normal", "chi-squared", "lognormal", "F", "discrete", "power"])
def test_every_law_is_standardised(law):
    (z,) = Program([], [common.standard(law, 1_000_000)])(rng=np.random.default_rng(0))
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.03)


@pytest.mark.parametrize("law", ["mixture", "lognormal"])
def test_alonsos_laws_have_their_variance(law):
    (b,) = Program([], [alonso.effects(law, 4, 1_000_000)])(rng=np.random.default_rng(0))
    assert (b.mean(), b.std()) == pytest.approx((0, 2), abs=0.03)


def test_every_salamander_meets_three_of_each_population():
    d = lin.matings()
    assert len(d.drop_duplicates(["female", "male"])) == 360
    assert set(d.groupby(["female", "ws_male"]).size()) == set(d.groupby(["male", "ws_female"]).size()) == {3}


@pytest.mark.slow
def test_the_command_rewrites_one_table_and_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- table alonso_3 -->\nold\n<!-- end -->\nafter\n")
    script.main(["alonso_3", "--datasets", "5", "--page", str(page), "--saved", str(tmp_path), "--cores", "1"])
    lines = page.read_text("utf-8").splitlines()
    assert (lines[0], lines[-1], "old" in lines) == ("before", "after", False)
    assert re.search(r"\| variance \| 1.0 \| 2 \| \d\.\d00 \(0.620\)", "\n".join(lines))
    assert len(list(tmp_path.glob("*.jsonl"))) == 26
