"""Just below a limit a formula's model is read. Past it the refusal names the limit, and takes little memory."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pmcheck import DataError, from_formula, limits, read_table
from pmcheck.graph.read.model import read_model
from pmcheck.inputs.formulas import columns
from pmcheck.inputs.tables import reading


def table(n_rows, **levels):
    rng = np.random.default_rng(0)
    factors = {name: pd.Categorical(rng.permutation(n_rows) % count) for name, count in levels.items()}
    return pd.DataFrame({"y": rng.normal(size=n_rows), "g": np.arange(n_rows) % 20} | factors)


def test_the_widest_formula_is_not_too_wide_for_a_model():
    model = from_formula("y ~ f + (1 | g)", table(600, f=limits.MAX_PARAMETERS - 2))
    assert len(read_model(model).parameters) == limits.MAX_PARAMETERS


def test_every_parameter_may_have_a_long_name():
    names = [f"{'x' * 80}{k}" for k in range(limits.MAX_PARAMETERS - 3)]
    data = table(300).join(pd.DataFrame(np.random.default_rng(1).normal(size=(300, len(names))), columns=names))
    assert len(from_formula("y ~ . - g + (1 | g)", data).coords["term"]) == len(names) + 1


@pytest.mark.parametrize(
    ("formula", "n_rows", "levels", "limit"),
    [
        ("y ~ f + (1 | g)", 600, limits.MAX_PARAMETERS - 1, limits.MAX_PARAMETERS),
        ("y ~ f + (1 | g), dispformula = ~ f", 600, 100, limits.MAX_PARAMETERS),
        ("y ~ f + (1 | g)", 500_000, 300, limits.MAX_PARAMETERS),
        ("y ~ f + (1 | g)", 100_000, 50_000, limits.MAX_COLUMNS),
        ("y ~ dummy(f) + (1 | g)", 100_000, 50_000, limits.MAX_COLUMNS),
        ("y ~ f + (1 | g)", 1_300_000, 390, limits.MAX_CELLS),
        ("y ~ (f | g)", 600, limits.MAX_MATRIX + 1, limits.MAX_MATRIX),
        ("y ~ (f | g) + (f | g:f)", 600, 9, limits.MAX_SLOTS),
        ("as.numeric(f) ~ (1 | g), family = ordinal", 600, limits.MAX_CATEGORIES + 1, limits.MAX_CATEGORIES),
    ],
)
def test_a_formula_past_a_limit_is_refused_before_its_design_is_made(formula, n_rows, levels, limit):
    data = table(n_rows, f=levels)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=f"limit is {limit:,}|{limit} effects, which is the limit"):
            from_formula(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".feather", ".dta", None])
def test_tables_have_the_models_limit_on_rows(tmp_path, monkeypatch, suffix):
    for module in (reading, columns):
        monkeypatch.setattr(module, "MAX_ROWS", 50)

    def model(n_rows):
        data = table(n_rows)
        if suffix:
            getattr(data, {".dta": "to_stata"}.get(suffix, f"to_{suffix[1:]}"))(tmp_path / f"t{suffix}")
        return from_formula("y ~ 1 | g", tmp_path / f"t{suffix}" if suffix else data)

    assert len(model(50).coords["row"]) == 50
    with pytest.raises(DataError, match="51 rows, and the limit is 50"):
        model(51)


def test_a_file_is_measured_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 2**20)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"y,g\n" + b"1,2\n" * 2**18))
    with pytest.raises(DataError, match="limit of 1 MiB"):
        read_table(tmp_path / "t.csv.gz")


def test_the_docs_give_every_limit():
    page = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text(encoding="utf-8")
    values = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
    assert all(f" {value:,} " in page for value in (values | {"MAX_BYTES": limits.MAX_BYTES >> 20}).values())
