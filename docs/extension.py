"""What the site adds to the plain Markdown: navigation, cards, thumbnails, and a page for each docstring."""

import base64
import inspect
import json
import re
from pathlib import Path

import pmcheck
from pmcheck.comparison.result import Comparison
from pmcheck.components.result import VarianceComponents
from pmcheck.diagnostics.residuals import Residuals
from pmcheck.studies.result import Study
from pmcheck.verdict.answers.result import Sensitivity
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.mending import Mending

DOCS = Path(__file__).parent
GENERATED = DOCS / "reference" / "generated"
API = "docs/reference/api"
ROW = re.compile(r"(?m)^\| \[(?P<title>[^]]+)\]\((?P<target>[^)#]+)\) \| (?P<text>[^|]*) \|$")
CARDS = re.compile(r"(?m)^<!-- cards -->\n\n(?:\|.*\n)+")
RESULTS = pmcheck.Fit, pmcheck.Report, Comparison, Finding, Mending, Residuals, Sensitivity, Study, VarianceComponents


def public():
    """Each public object and its full name, by its short name."""
    found = {result.__name__: (result, f"{result.__module__}.{result.__name__}") for result in RESULTS}
    for module in (pmcheck, pmcheck.checks, pmcheck.families):
        found |= {name: (getattr(module, name), f"{module.__name__}.{name}") for name in module.__all__}
    return {name: pair for name, pair in found.items() if not inspect.ismodule(pair[0])}


def _stub(name):
    """`fit` and `Fit` need files that differ by more than case."""
    return f"{name}-class" if name[0].isupper() else name


def _members(kind):
    """A result's own documented properties, and its methods that have an example."""
    if kind not in (*RESULTS, pmcheck.families.Family):
        return
    listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\w[\w, ]*) :", inspect.getdoc(kind))))
    for name, member in vars(kind).items():
        unlisted = isinstance(member, property) and name[0] != "_" and name not in listed
        if unlisted and member.__doc__ and not member.__doc__.startswith("Internal"):
            yield name, False
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        if name[0] != "_" and ">>>" in (member.__doc__ or ""):
            yield name, True


def _write(path, content):
    if not path.exists() or path.read_bytes() != content:  # Sphinx reads again whatever is newer
        path.write_bytes(content)


def write_generated(_app):
    GENERATED.mkdir(exist_ok=True)
    for name, (item, full_name) in public().items():
        lines = [name, "=" * len(name), ""]
        if not inspect.isclass(item):
            lines.append(f".. autofunction:: {full_name}")
        elif issubclass(item, Exception):
            lines += [f".. autoexception:: {full_name}()", "   :show-inheritance:"]
        else:
            lines.append(f".. autoclass:: {full_name}{'()' * (item in RESULTS)}")
            for member, is_method in _members(item):
                lines += ["", f"   .. auto{'method' if is_method else 'property'}:: {member}"]
        _write(GENERATED / f"{_stub(name)}.rst", "\n".join([*lines, ""]).encode())
    for path in (DOCS.parent / "notebooks").glob("*.ipynb"):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        (cell,) = (cell for cell in cells if "thumbnail" in cell["metadata"].get("tags", []))
        image = next(output["data"]["image/png"] for output in cell["outputs"] if "image/png" in output.get("data", {}))
        _write(GENERATED / f"{path.stem}.png", base64.b64decode("".join(image)))


def _toctree(entries, caption=None):
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _cards(table):
    lines = ["::::{grid} 1 2 3 3", ":gutter: 3", ""]
    for row in ROW.finditer(table[0]):
        target = Path(row["target"])
        lines += [f":::{{grid-item-card}} {row['title']}", f":link: {target.with_suffix('')}", ":link-type: doc"]
        if target.suffix == ".ipynb":
            lines += [f":img-top: /docs/reference/generated/{target.stem}.png", ":img-alt: A figure from the notebook"]
        lines += ["", row["text"], ":::"]
    return "\n".join([*lines, "::::", ""]).replace("::::", "````").replace(":::", "```")


def _with_navigation(text):
    trees = []
    for section in re.split(r"(?m)^(?=## )", text):
        if entries := [f"{row['title']} <{row['target']}>" for row in ROW.finditer(section)]:
            heading = re.match(r"## (.*)", section)
            trees.append(_toctree(entries, heading and heading[1]))
    title, _, rest = CARDS.sub(_cards, text).partition("\n")
    return "\n".join([title, *trees, rest])


def _with_docstrings(text):
    names = public()
    first_cells = " ".join(re.findall(r"(?m)^\| (`[^|]*)\|", text))
    entries = [f"generated/{_stub(name)}" for name in re.findall(r"`(\w+)`", first_cells)]

    def link(code):
        return f"[{code[0]}](generated/{_stub(code[1])}.rst)" if code[1] in names else code[0]

    linked = re.sub(r"(?m)^\| `[^|]*\|", lambda cell: re.sub(r"`(\w+)`", link, cell[0]), text)
    title, _, rest = linked.partition("\n")
    return "\n".join([title, _toctree(entries), rest])


def extend(_app, docname, source):
    if docname == API:
        source[0] = _with_docstrings(source[0])
    elif docname.endswith("/index") or docname == "notebooks/README":
        source[0] = _with_navigation(source[0])


def setup(app):
    app.connect("builder-inited", write_generated)
    app.connect("source-read", extend)
    return {"parallel_read_safe": True}
