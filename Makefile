# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 8

.PHONY: demo test test-all test-arm gpu-compile gpu-test manual notebooks docs lint bench

demo: $(VENV)/.has-plot
	$(BIN)/python examples/hierarchical_newton.py

# The tests of one file share compiled programs, so the quick suite keeps them in one process.
test: $(VENV)/.has-test
	$(PYTEST) --quick --dist loadfile $(ARGS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

# The tests of all that runs as machine code.
NATIVE_TESTS = tests/native/test_bridge.py tests/loops tests/kernels/llvm \
	tests/linalg/test_against_dense.py

test-arm:
	PYTHON=$(PYTHON) tests/on_arm.sh -m pytest $(or $(ARGS),$(NATIVE_TESTS))

gpu-compile: $(VENV)/.has-gpu
	$(BIN)/python -m benchmarks.gpu_modelled $(ARGS)

gpu-test: $(VENV)/.has-gpu
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest --quick $(ARGS)
	$(BIN)/python -m benchmarks.gpu_measured

manual: $(VENV)/.has-manual
	$(BIN)/python -m pytest -m manual $(ARGS)

notebooks: $(VENV)/.has-manual
	$(BIN)/python notebooks/run.py

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	if nvidia-smi -L >/dev/null 2>&1; then $(BIN)/python -m pip install --quiet 'jax[cuda12]'; fi
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
