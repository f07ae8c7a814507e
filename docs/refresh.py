"""Write into the pages what the code prints: the examples' outputs, the command line's options and the summary."""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd
import pymc as pm
import typer

import pmcheck
from benchmarks.evidence import pages, summary
from pmcheck import cli

DOCS = Path(__file__).parent
ROOT = DOCS.parent
WITH_EXAMPLES = [ROOT / "README.md", DOCS / "start.md", *sorted((DOCS / "guides").glob("*.md"))]
EXAMPLE = re.compile(r"(?ms)^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?")
SHORT_CHAINS = {"draws": 50, "tune": 50, "chains": 2, "cores": 1}
CHAINS_TO_CHECK = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}


@contextlib.contextmanager
def _as_a_reader():
    """A folder with the example data and the README's `visits.csv`. No example shows what its chains drew."""
    sample, nuts = pmcheck.Fit.sample, pm.sample
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(pmcheck.Fit, "sample", lambda fit, **options: sample(fit, **options | SHORT_CHAINS)),
        mock.patch.object(pm, "sample", lambda **options: nuts(**options | CHAINS_TO_CHECK)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)  # chains this short draw complaints from ArviZ too
        shutil.copytree(ROOT / "models" / "data", "models/data")
        herds = pd.read_csv("models/data/cbpp.csv")
        visits = {"count": herds["incidence"], "arm": herds["herd"] % 2, "week": herds["period"]}
        pd.DataFrame(visits | {"patient": herds["herd"]}).to_csv("visits.csv", index=False)
        yield


def _shortened(printed, shown):
    """As much of what was printed as the page shows: `...` stands for all but the first or the last paragraph."""
    paragraphs = re.sub(r"(?m) +$", "", printed).rstrip().split("\n\n")
    if shown.endswith("...\n"):
        return f"{paragraphs[0]}\n...\n"
    if shown.startswith("...\n"):
        return f"...\n{paragraphs[-1]}\n"
    return "\n\n".join(paragraphs) + "\n"


def with_outputs(path):
    """The page after its Python blocks have run in order, with what they printed in the text blocks after them."""
    names = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], path.name, "exec"), names)
        if example["output"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{_shortened(printed.getvalue(), example['output'])}```\n"

    with _as_a_reader():
        return EXAMPLE.sub(run, path.read_text("utf-8"))


def options():
    """Each option of the command line, with the commands in which it has that meaning."""
    commands = {}
    for name, command in typer.main.get_command(cli.app).commands.items():
        for option in (each for each in command.params if each.param_type_name == "option"):
            meaning = " ".join(option.help.split()).replace("|", "\\|")
            meaning = re.sub(r"\[default: (.*)\]", r"Default: \1.", meaning)
            commands.setdefault((option.opts[0], meaning), []).append(name)
    yield ["option", "of", "meaning"]
    for (option, meaning), names in commands.items():
        yield [f"`{option}`", ", ".join(names), meaning]


TABLES = {
    "options": (DOCS / "reference" / "cli.md", options),
    "summary": (DOCS / "evidence" / "index.md", summary.summary),
}


def with_table(name):
    path, rows = TABLES[name]
    return pages.replaced(path.read_text("utf-8"), name, pages.markdown(rows()))


if __name__ == "__main__":
    for path in WITH_EXAMPLES:
        path.write_text(with_outputs(path), "utf-8")
    for name, (path, _) in TABLES.items():
        path.write_text(with_table(name), "utf-8")
