# Each target does its own set-up, in a virtual environment beside this file.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Two test processes with one thread of BLAS each are faster than one with two.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2
DEMO := hgcore/examples/mild.toml
# The install skips bytecode, so the few modules in use must be allowed to cache theirs.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs figures benchmarks

demo: $(VENV)/demo.done
	$(BIN)/hgcore solve $(DEMO)
	$(BIN)/hgcore circuit $(DEMO) --cutoff 2 --frame prior --verify
	$(BIN)/hgcore circuit $(DEMO) --cutoff 2 --frame prior --verify --backend pennylane
	$(BIN)/hgcore circuit $(DEMO) --cutoff 2 --frame prior --verify --backend cirq
	$(BIN)/hgcore circuit $(DEMO) --cutoff 1 --frame prior --verify --method squares

test: $(VENV)/test.done
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/test.done
	$(PYTEST) --dist worksteal -m slow

lint: $(VENV)/test.done $(VENV)/checks.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/checks.done
	$(BIN)/mkdocs build --strict --quiet

figures: $(VENV)/test.done
	$(BIN)/python benchmarks/figures.py docs/images

benchmarks: $(VENV)/benchmarks.done
	$(BIN)/python benchmarks/run.py $(if $(CASES),--cases "$(CASES)")

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hgcore needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo.done: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[pennylane,cirq]"
	touch $@

$(VENV)/%.done: requirements/%.txt pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[all]" --requirement $<
	touch $@
