# Each target makes its own virtual environment from python3, one for each Python version.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
DEMO := .venv/demo-$(VERSION)
TEST := .venv/test-$(VERSION)
INSTALL := pip install --quiet --disable-pip-version-check --no-compile
PYTEST := $(TEST)/bin/pytest -n auto --dist loadfile --no-loadscope-reorder
export OMP_NUM_THREADS ?= 1
# Python compiles the few modules that are used, once, and pip does not compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo environment test test-long test-exhaustive lint docs notebooks bench studies

demo: $(DEMO)/.installed
	@mkdir -p output
	$(DEMO)/bin/pmcheck check models/toenail.py --seed 1 --plot output/toenail.png
	@echo "The gradient plot and the other panels are in output/toenail.png"

environment: $(TEST)/.installed

test: $(TEST)/.installed
	$(PYTEST) -m "not (slow or long or processes or exhaustive)" $(ARGS)

test-long: $(TEST)/.installed
	$(PYTEST) -m "(slow and not exhaustive) or long or processes" $(ARGS)

test-exhaustive: $(TEST)/.installed
	$(PYTEST) --dist load -m exhaustive $(ARGS)

lint: $(TEST)/.installed
	$(TEST)/bin/ruff check .
	$(TEST)/bin/ruff format --check .
	$(TEST)/bin/mypy
	$(TEST)/bin/lint-imports --no-cache

docs: $(TEST)/.docs
	$(TEST)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo "The site is at build/docs/index.html"

notebooks: $(TEST)/.installed
	PATH="$(CURDIR)/$(TEST)/bin:$$PATH" $(TEST)/bin/python notebooks/run.py $(ARGS)

bench: $(DEMO)/.installed
	$(DEMO)/bin/$(INSTALL) glmm
	$(DEMO)/bin/python -m benchmarks.speed $(ARGS)

studies: $(DEMO)/.installed
	for study in verdicts answers draws predictions designs residual_bands sampling summary; do $(DEMO)/bin/python -m benchmarks.evidence.$$study $(ARGS) || exit; done

$(DEMO)/.installed: pyproject.toml
	$(PYTHON) -m venv $(DEMO)
	$(DEMO)/bin/$(INSTALL) --editable .
	@touch $@

$(TEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(TEST)
	$(TEST)/bin/$(INSTALL) --editable '.[test]' ruff mypy import-linter
	@touch $@

$(TEST)/.docs: $(TEST)/.installed
	$(TEST)/bin/$(INSTALL) --editable '.[docs]'
	@touch $@
