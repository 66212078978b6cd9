PYTHON ?= python3
WORKERS ?= auto
BIN := .venv/bin
FOLDERS := admin agent balancer client common ext fleet gate policy server simulator
BUILD_INPUTS := pyproject.toml setup.py client/bin/ballast $(wildcard */*.pyx server/*/*.pyx */*.pxi */*.h)

.PHONY: demo check test times lint types bench fuzz wheel packages test-packages test-pythons test-system clean

demo: .venv/.installed
	$(BIN)/ballastctl demo

# Whole files go to the workers, the longest first, so that each file's fixtures are made once.
PYTEST := $(BIN)/pytest --numprocesses=$(WORKERS) --dist=loadfile --no-loadscope-reorder

check: lint
	$(PYTEST) --quick -q -rfE

test: lint
	$(PYTEST)

times: .venv/.installed-dev
	$(PYTEST) --record-times

lint: .venv/.installed-dev types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/types $(BIN)/mypy -p ballast
	MYPYPATH=packaging $(BIN)/mypy --cache-dir=build/mypy-packaging packaging/make.py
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

wheel: .venv/.installed-packages
	$(BIN)/python -m build

# PYTHONS="python3.11 python3.12" names the Pythons to build for; FORMATS=deb leaves out the .rpm.
FORMATS ?= deb rpm
packages: .venv/.installed-packages
	$(BIN)/python packaging/make.py --formats $(FORMATS)

# These three test what `make packages` left in dist/.
test-packages: .venv/.installed-dev
	$(BIN)/pytest tests/packages/test_deb.py tests/packages/test_rpm.py tests/packages/test_wheels.py

test-pythons: .venv/.installed-dev
	$(BIN)/pytest -v tests/packages/test_pythons.py

test-system: .venv/.installed-dev
	$(BIN)/pytest -v tests/packages/test_system.py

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

.venv/.installed-packages: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[packages]'
	@touch $@ .venv/.installed

clean:
	rm -rf .venv build dist *.egg-info */*.so server/*/*.so
