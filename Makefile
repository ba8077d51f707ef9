# `make run` starts the daemon, `make test` runs the tests and `make lint` checks the code.
# `make quick` lints and runs the quick tests, in about a minute.
# Each installs what it needs into .venv first, unless that is up to date.

PYTHON ?= python3
CONFIG ?= config.toml
# One more worker than the two cores that CI has, as many tests wait on a real scheduler.
PYTEST_ARGS ?= -n 3 --dist loadfile
QUICK_TESTS := $(addprefix tests/,config forecast model offers optimise plugin plugin_host records store tariffs work/jobs docs)
QUICK_TESTS += $(addprefix --ignore=tests/,offers/test_optimum.py plugin/tables/test_downloads.py docs/test_tutorial.py)

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet --constraint constraints.txt --editable

.PHONY: run test quick test-lowest lint
.NOTPARALLEL:

run: .venv/.runtime-installed
	@exec $(BIN)/upmrd run --config "$(CONFIG)"

test: .venv/.dev-installed
	$(BIN)/pytest $(PYTEST_ARGS)

quick: lint
	$(BIN)/pytest $(PYTEST_ARGS) $(QUICK_TESTS)

# In a venv of its own, with each dependency at its lower bound in pyproject.toml.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -nE 's/^(dask = \[| +)"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\2==\4/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --disable-pip-version-check --quiet --constraint .venv-lowest/lowest.txt --editable '.[dev]'
	.venv-lowest/bin/pytest $(PYTEST_ARGS)

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# pip comes last in a new venv, so one that was only half made is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "upmrd needs Python 3.11 or newer. Name yours: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.runtime-installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing upmrd into .venv. The first time takes a minute or two."
	@$(INSTALL) .
	@touch $@

.venv/.dev-installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing upmrd and its development tools into .venv. The first time takes a few minutes."
	@$(INSTALL) '.[dev]'
	@touch $@ .venv/.runtime-installed
