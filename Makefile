PYTHON ?= python3
BIN := .venv/bin
FOLDERS := admin agent balancer client common ext fleet gate policy server simulator
BUILD_INPUTS := pyproject.toml setup.py client/bin/ballast $(wildcard ext/*.pyx ext/*.pxi ext/*.h)

.PHONY: demo test lint types bench fuzz wheel clean

demo: .venv/.installed
	$(BIN)/ballastctl demo

test: lint
	$(BIN)/pytest

lint: .venv/.installed-dev types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/types $(BIN)/mypy -p ballast
	PYTHONPATH=build/types $(BIN)/lint-imports

# mypy and import-linter do not follow setup.py's mapping, so give them a tree of links.
types:
	@mkdir -p build/types/ballast
	@for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/types/ballast/$$folder; done

# `make bench ONLY="picks scale"` runs those files of bench/, and ONLY=all runs every one.
bench: .venv/.installed-dev
	$(BIN)/python -m bench $(ONLY)

fuzz: .venv/.installed-dev
	$(BIN)/python -m tests.fuzz $(FUZZ_ARGS)

wheel: .venv/.installed-dev
	$(BIN)/python -m build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@$(BIN)/python -m compileall -q $(FOLDERS)
	@touch $@

.venv/.installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@$(BIN)/python -m compileall -q $(FOLDERS)
	@touch $@ .venv/.installed

clean:
	rm -rf .venv build dist *.egg-info ext/*.so
