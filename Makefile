# Each target does its own set-up, in a virtual environment beside this file.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Two test processes with one thread of BLAS each are faster than one with two.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2
# A second environment, made afresh each time, and the tests that touch the frameworks in it.
NEWEST := $(VENV)-newest
FRAMEWORK_TESTS := $(addprefix tests/backends/test_,pennylane.py cirq.py recording.py native_circuits.py) \
	tests/backends/test_conformance.py::test_a_few_gates_of_each_encoding \
	tests/algebra/test_conversion.py tests/test_arviz.py \
	$(foreach page,pennylane cirq,'tests/test_docs.py::test_the_page_runs_and_its_links_exist[$(page).md]')
DEMO := hgcore/examples/mild.toml
# The install skips bytecode, so the few modules in use must be allowed to cache theirs.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-newest lint docs figures benchmarks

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

# JAX alone keeps its pin: PennyLane's program capture accepts one version of it.
test-newest:
	$(PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --editable . --requirement requirements/newest.txt \
		$(shell grep '^jax==' constraints.txt)
	@$(NEWEST)/bin/python --version
	@$(NEWEST)/bin/python -m pip list | grep -iE '^(pennylane|cirq|arviz|openfermion|jax|numpy|scipy)'
	OPENBLAS_NUM_THREADS=1 $(NEWEST)/bin/python -m pytest --quiet --numprocesses 2 --dist worksteal $(FRAMEWORK_TESTS)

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
