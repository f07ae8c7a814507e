"""The page, the plots, the terminal and the command line."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from typer.testing import CliRunner

import pmcheck
from pmcheck.cli import app
from pmcheck.display import files

ROOT = Path(__file__).parents[2]
HOSTILE = ["<script>document.title='x'</script>", "[bold]", "$x_$"]
NAME = "[bold]<script>$x_$"


@pytest.fixture(scope="module")
def report():
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(40), 8), np.tile(np.linspace(-1, 1, 8), 40)
    b = np.r_[3.0, -3.2, 3.4, rng.uniform(-1, 1, 37)]
    y = rng.normal(b[g] + 1.5 * rng.normal(size=40)[g] * x, 0.5)
    with pm.Model(coords={"cluster": [*HOSTILE, *map(str, range(37))], "term": ["Intercept", NAME]}) as model:
        beta, effect = pm.Normal("beta", dims="term"), pm.Normal(f"b{NAME}", 0, pm.HalfNormal("sd"), dims="cluster")
        pm.Normal("y", beta[0] + beta[1] * x + effect[g], pm.HalfNormal("sigma"), observed=y)
    return pmcheck.check(model, bootstrap=59, random_seed=5, cores=1)


def test_labels_stay_text(report):
    assert report.findings[0].covariate == NAME and f"`{NAME}`" in repr(report) and NAME in repr(report.fit)
    for markup in (report._repr_html_(), report.fit._repr_html_(), report.to_html()):
        assert "<script" not in markup and NAME in html.unescape(markup)
    axes = report.plot()
    axes[0].figure.canvas.draw()  # unescaped, `$x_$` is a syntax error here
    assert any(NAME in ax.get_title().replace(r"\$", "$") for ax in axes)


def test_the_figure_shows_the_rivals_by_their_gain(report):
    bars = report.plot()[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(report.rivals["gain"].tolist()[: len(bars)])
    assert bars[0].get_width() == pytest.approx(report.findings[0].gain)


def test_a_mending_has_a_page_with_each_steps_symptom(report, tmp_path):
    mending = pmcheck.mend(report.fit, max_steps=1, random_seed=5)
    page = mending.to_html(tmp_path / "mending.html")
    assert (tmp_path / "mending.html").read_text(encoding="utf-8") == page
    assert "<script" not in page and NAME in html.unescape(page) and "found by a search" in page
    assert re.findall(r'<img alt="(.*?)"', page) == ["The gain of each step", "The symptom behind step 1"]


def test_a_comparison_has_a_page_with_the_laws_and_each_estimate(report):
    page = pmcheck.compare(report.fit, ["normal", "t(5)"], random_seed=5, cores=1).to_html()
    labels = [html.unescape(label) for label in re.findall(r'<img alt="(.*?)"', page)]
    assert sorted(labels) == [*(f"The estimates of beta[{name}]" for name in ("Intercept", NAME)), "The fitted laws"]
    assert "<script" not in page


def test_the_page_is_self_contained(report, tmp_path):
    page = report.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    assert "Seed 5" in page and f"pymc {pm.__version__}" in page
    assert len(sources := re.findall(r'(?:src|href)="(.{5})', page)) == 4 and set(sources) == {"data:"}


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.processes
def test_the_page_in_a_browser(report, tmp_path, width):
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium on the PATH or in CHROMIUM")
    report.to_html(tmp_path / "report.html")
    (tmp_path / "frame.html").write_text(
        f"""<iframe src="report.html" style="width: {width}px; height: 800px" onload="
        const page = this.contentDocument, root = page.documentElement;
        document.body.textContent = JSON.stringify({{
          title: page.title, scripts: page.scripts.length, overflow: root.scrollWidth - root.clientWidth,
          images: [...page.images].map(image => image.naturalWidth), text: page.body.innerText}})"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frame.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))
    assert (seen["title"], seen["scripts"], seen["overflow"]) == ("pmcheck report", 0, 0)
    assert len(seen["images"]) == 4 and min(seen["images"]) > 0
    assert all(label in seen["text"] for label in [*HOSTILE, NAME])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    (target := tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(pmcheck.DataError, match="No space left"):
        files.write_whole(target, "new")
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "old"


def test_gradient_plots(report, formula_fit):
    _, ax = plt.subplots()
    assert pmcheck.plot_gradient(report, ax=ax) is ax
    assert "95% of correct models" in ax.get_legend_handles_labels()[1]
    effect, delta = ax.lines[0].get_data()
    weights = np.exp(-0.5 * (effect / report.fit.params["sd"]) ** 2)
    assert np.average(delta, weights=weights) == pytest.approx(1, abs=0.03)  # Δ integrates to 1 under the fitted law
    assert "Days" in pmcheck.plot_gradient(formula_fit("sleepstudy", "Reaction ~ Days + (Days|Subject)")).get_ylabel()


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.slow
def test_json_alone_on_standard_output(tmp_path):
    page, figure = tmp_path / "r.html", tmp_path / "r.png"
    result = run(
        "check", ROOT / "models/toenail.py:model", "--bootstrap", 0, "--json", "-", "--html", page, "--plot", figure
    )
    record = json.loads(result.stdout)
    assert result.exit_code == 0 and record["format"] == 1 and page.exists() and figure.exists()
    assert record["fit"]["loglik"] == pytest.approx(-623.9074, abs=0.0025)
    assert list(record["tests"]["white"]) == ["statistic", "p_value", "calibration", "p_published"]
    assert record["tests"]["white"]["p_published"] is None and record["findings"][0]["kind"] == "slope"


def test_tables_on_the_command_line(tmp_path):
    table = ROOT / "models/data/sleepstudy.csv", "--formula", "Reaction ~ Days + (1|Subject)"
    result = run("check", *table, "--bootstrap", 19, "--seed", 1, "--cores", 1, "--json", tmp_path / "r.json")
    assert "along `Days`" in result.stdout and json.loads((tmp_path / "r.json").read_text())["seed"] == 1
    compared = json.loads(run("compare", *table, "--re-family", "normal", "--re-family", "t", "--json", "-").stdout)
    assert compared["format"] == 1 and "-897.039" in json.dumps(compared)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.py"], "nowhere.py"),
        (["models/data/sleepstudy.csv"], "needs --formula"),
        (["models/data/sleepstudy.csv", "--formula", "Reaction ~ Dayz + (1|Subject)"], "Days"),
        (["models/toenail.py", "--bootstrap", "many"], "bootstrap must be"),
        (["models/toenail.py", "--html", "no/such/folder/r.html"], "does not exist"),
    ],
)
def test_a_refusal_is_one_message(arguments, message, monkeypatch):
    monkeypatch.chdir(ROOT)
    result = run("check", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.processes
def test_help_does_not_import_pymc():
    command = [sys.executable, "-X", "importtime", "-m", "pmcheck", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert "compare" in result.stdout and " pymc" not in result.stderr


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert [name for name in pmcheck.__all__ if not getattr(pmcheck, name) or name not in reference] == []
