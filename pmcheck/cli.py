"""The `pmcheck` command. PyMC is imported only once there is work to do."""

from __future__ import annotations

import ast
import atexit
import contextlib
import gc
import io
import json
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import pmcheck
from pmcheck.errors import DataError, PmcheckError, PmcheckWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Source = Annotated[str, typer.Argument(metavar="MODEL.py[:name] | TABLE", help="A file that defines `model`, or data.")]
Formula = Annotated[str | None, typer.Option(help='For a table, as in lme4: "y ~ x + (1 | g)".')]
Family = Annotated[str | None, typer.Option(help="The response's distribution, for a table.  [default: gaussian]")]
Link = Annotated[str | None, typer.Option(help="The link function, for a table.")]
Weights = Annotated[str | None, typer.Option(help="A column of binomial trials, or of the precisions of normal rows.")]
Dispformula = Annotated[str | None, typer.Option(help='Terms for the dispersion, as in glmmTMB: "~ x".')]
Ziformula = Annotated[str | None, typer.Option(help='Terms for further zeros, as in glmmTMB: "~ 1".')]
Encoding = Annotated[str | None, typer.Option(help="The table's encoding, if it is guessed wrongly.")]
Decimal = Annotated[str | None, typer.Option(help="The table's decimal mark, if it is ambiguous.")]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]
Effects = Annotated[list[str] | None, typer.Option("--effect", help="A variable to integrate out. Repeat for several.")]
Seed = Annotated[int | None, typer.Option(help="Makes the run repeatable.")]
Cores = Annotated[int | None, typer.Option(help="Processes to use.  [default: all]")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, in place of local cores.")]
Json = Annotated[str | None, typer.Option("--json", metavar="PATH|-", help="Write JSON; with -, print it alone.")]
Html = Annotated[str | None, typer.Option(metavar="PATH", help="Write the result as one page.")]
Plot = Annotated[str | None, typer.Option(metavar="PATH", help="Write the figure: .png, .svg or .pdf.")]


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(pmcheck.__version__)
        raise typer.Exit


@app.callback()
def _top(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Check the random effects of a PyMC model."""


def _say(text: str, error: bool = False) -> None:
    from pmcheck.display.labels import for_terminal

    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(for_terminal(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextlib.contextmanager
def _running(*outputs: str | None) -> Iterator[None]:
    """A refusal becomes one message and status 2. Standard output is kept for the result."""
    from pmcheck.display.files import check_writable

    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        _say(f"{'warning' if issubclass(category, PmcheckWarning) else category.__name__}: {message}", error=True)

    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.showwarning = show  # type: ignore[assignment]
            for path in outputs:
                if path not in (None, "-"):
                    check_writable(path or "")
            yield
    except PmcheckError as error:
        _say(f"pmcheck: {error}", error=True)
        raise typer.Exit(2) from None


def _given(**options: str | None) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value}


def _model(source: str, formula: str | None, options: dict[str, Any], reading: dict[str, Any]) -> Any:
    if re.search(r"\.py(:\w+)?$", source):
        if formula or options or reading:
            raise DataError("--formula and the options that go with it are for a table, not for a model file.")
        from pmcheck.inputs.models import load_model

        return load_model(source)
    if formula is None:
        raise DataError(f'{source} is not a .py file, so it is read as a table and needs --formula "y ~ x + (1 | g)".')
    return pmcheck.from_formula(formula, pmcheck.read_table(source, **reading), **options)


def _connected(scheduler: str | None) -> Any:
    from pmcheck.parallel import connected

    return connected(scheduler)


def _setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a Python literal or else text."""
    name, equals, value = text.partition("=")
    if not equals or not name.isidentifier():
        raise DataError(f"--set takes NAME=VALUE, not {text}.")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError, RecursionError):
        return name, value


def _deliver(result: Any, json_path: str | None, html: str | None = None, plot: str | None = None) -> None:
    """Print the result, or its JSON alone, and write the JSON, the page and the figure to any paths that are given."""
    from pmcheck.display.files import write_whole

    if json_path != "-":
        _say(repr(result))
    if json_path is not None:
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False)
        if json_path == "-":
            print(text)
        else:
            with _running():
                write_whole(json_path, text + "\n")
    with _running():
        if html is not None:
            result.to_html(html)
        if plot is not None:
            _save_figure(result, plot)


def _require_picture(path: str | None) -> None:
    if path is not None and not path.lower().endswith((".png", ".svg", ".pdf")):
        raise DataError(f"--plot takes a path that ends in .png, .svg or .pdf, not {path}.")


def _save_figure(report: Any, path: str) -> None:
    import matplotlib

    from pmcheck.display.files import write_whole

    matplotlib.use("Agg")
    buffer = io.BytesIO()
    report.plot()[0].figure.savefig(buffer, format=path[-3:].lower(), dpi=120)
    write_whole(path, buffer.getvalue())


@app.command()
def check(
    source: Source,
    formula: Formula = None,
    family: Family = None,
    link: Link = None,
    weights: Weights = None,
    dispformula: Dispformula = None,
    ziformula: Ziformula = None,
    effects: Effects = None,
    tests: Annotated[list[str] | None, typer.Option("--test", help="A check to run. Repeat for several.")] = None,
    bootstrap: Annotated[str, typer.Option(metavar="N", help="Refits; 0 for large-sample p-values.")] = "auto",
    seed: Seed = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    json_path: Json = None,
    html: Html = None,
    plot: Plot = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Check a model's random effects and print the report."""
    with _running(json_path, html, plot):
        _require_picture(plot)
        options = _given(family=family, link=link, weights=weights, dispformula=dispformula, ziformula=ziformula)
        model = _model(source, formula, options, _given(encoding=encoding, decimal=decimal, sheet=sheet))
        refits = int(bootstrap) if bootstrap.isdecimal() else bootstrap
        with _connected(scheduler) as client:
            report = pmcheck.check(
                model, tests or None, refits, random_seed=seed, cores=cores, executor=client, effects=effects or None
            )
    _deliver(report, json_path, html, plot)


@app.command()
def mend(
    source: Source,
    formula: Formula = None,
    family: Family = None,
    link: Link = None,
    weights: Weights = None,
    dispformula: Dispformula = None,
    ziformula: Ziformula = None,
    effects: Effects = None,
    max_steps: Annotated[int, typer.Option(metavar="N", help="The most changes to make.")] = 5,
    bootstrap: Annotated[str | None, typer.Option(metavar="N", help="Refits for each check.")] = None,
    seed: Seed = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    json_path: Json = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    html: Html = None,
    code: Annotated[str | None, typer.Option(metavar="FILE", help="Write the last model as PyMC source.")] = None,
    allow: Annotated[list[str] | None, typer.Option(metavar="CAUSE", help="Follow only these. Repeat it.")] = None,
    forbid: Annotated[list[str] | None, typer.Option(metavar="CAUSE", help="Never follow these. Repeat it.")] = None,
    until: Annotated[str, typer.Option(metavar="passes|harmless", help="When to stop.")] = "passes",
) -> None:
    """Check and widen a model until it passes, and print the path."""
    with _running(json_path, html, code):
        if code == "-" or (
            code and Path(code).expanduser().resolve() == Path(re.sub(r"(?<=\.py):\w+$", "", source)).resolve()
        ):
            raise DataError(f"--code takes the path of a new file, not {code}.")
        options = _given(family=family, link=link, weights=weights, dispformula=dispformula, ziformula=ziformula)
        model = _model(source, formula, options, _given(encoding=encoding, decimal=decimal, sheet=sheet))
        refits = int(bootstrap) if bootstrap and bootstrap.isdecimal() else bootstrap
        with _connected(scheduler) as client:
            steering: dict[str, Any] = {"allow": allow or None, "forbid": forbid or None, "until": until}
            mending = pmcheck.mend(
                model,
                max_steps,
                seed,
                bootstrap=refits,
                cores=cores,
                executor=client,
                effects=effects or None,
                **steering,
            )
    _deliver(mending, json_path, html)
    if code is not None:
        from pmcheck.display.files import write_whole

        with _running():
            write_whole(code, mending.code)


@app.command()
def compare(
    source: Source,
    formula: Formula = None,
    family: Family = None,
    link: Link = None,
    weights: Weights = None,
    dispformula: Dispformula = None,
    ziformula: Ziformula = None,
    effects: Effects = None,
    re_families: Annotated[
        list[str] | None, typer.Option("--re-family", help='Such as t or "mixture(2)". Repeat for several.')
    ] = None,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="Refits for likelihood-ratio tests.")] = 0,
    seed: Seed = None,
    cores: Cores = None,
    json_path: Json = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    html: Html = None,
) -> None:
    """Fit other families for the random effects and compare them."""
    with _running(json_path, html):
        options = _given(family=family, link=link, weights=weights, dispformula=dispformula, ziformula=ziformula)
        model = _model(source, formula, options, _given(encoding=encoding, decimal=decimal, sheet=sheet))
        fit = pmcheck.fit(model, effects=effects or None)
        comparison = pmcheck.compare(fit, re_families or None, bootstrap=bootstrap, random_seed=seed, cores=cores)
    _deliver(comparison, json_path, html)


@app.command()
def sensitivity(
    source: Source,
    formula: Formula = None,
    family: Family = None,
    link: Link = None,
    weights: Weights = None,
    dispformula: Dispformula = None,
    ziformula: Ziformula = None,
    effects: Effects = None,
    contrasts: Annotated[
        list[str] | None, typer.Option("--contrast", help='Such as "treat + 12 * treat:month". Repeat for several.')
    ] = None,
    seed: Seed = None,
    cores: Cores = None,
    json_path: Json = None,
    html: Html = None,
    plot: Plot = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Print each effect under every model that the data allow."""
    with _running(json_path, html, plot):
        _require_picture(plot)
        options = _given(family=family, link=link, weights=weights, dispformula=dispformula, ziformula=ziformula)
        model = _model(source, formula, options, _given(encoding=encoding, decimal=decimal, sheet=sheet))
        found = pmcheck.sensitivity(model, contrasts or None, None, seed, cores, effects=effects or None)
    _deliver(found, json_path, html, plot)


@app.command()
def study(
    design: Annotated[
        str, typer.Argument(metavar="DESIGN.py[:name]", help="A file whose `design` gives pmcheck.study's arguments.")
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="An argument for a design that is a function."),
    ] = None,
    datasets: Annotated[int | None, typer.Option(help="Data sets for each truth, in place of the design's.")] = None,
    save: Annotated[str | None, typer.Option(metavar="PATH", help="Keep finished work here, and resume it.")] = None,
    seed: Seed = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    json_path: Json = None,
) -> None:
    """Measure the size or power of the checks by simulation."""
    with _running(json_path):
        from pmcheck.studies.studying import load_design

        options = load_design(design, dict(map(_setting, settings or [])))
        with _connected(scheduler) as client:
            given = {"n_datasets": datasets, "save": save, "random_seed": seed, "cores": cores, "executor": client}
            result = pmcheck.study(**options | {key: value for key, value in given.items() if value is not None})
    _deliver(result, json_path)


def main() -> None:
    gc.set_threshold(1_000_000)  # imports make nearly so many objects that stay, whose search is a tenth of a run
    atexit.register(gc.freeze)
    app(prog_name="pmcheck")
