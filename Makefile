PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled when first imported, and the tests' many processes must not each do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs wheel-check

demo: .venv/demo-installed
	$(BIN)/ntsdr demo

test: .venv/dev-installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

wheel-check:
	$(PYTHON) .ci/check_install.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("ntsdr_scale needs Python 3.11 or later. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@
