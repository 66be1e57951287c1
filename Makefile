PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-oldest lint

demo: .venv/demo.installed
	$(BIN)/python examples/demo.py --out output/demo

test: .venv/test.installed
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/test.installed
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m slow

# With each dependency at its lower bound in pyproject.toml. Those have wheels for Python 3.11 and 3.12.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -o '"[A-Za-z][A-Za-z0-9_-]*>=[0-9.]*' pyproject.toml | sed 's/"//; s/>=/==/; /^setuptools/d' > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest -q --numprocesses 2 --dist worksteal

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "This needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
