PYTHON ?= python3
BIN := .venv/bin

# The tests start many processes, which should not each compile the same modules.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow ready kernels lint

demo: .venv/.installed
	$(BIN)/nemo-reco demo --overwrite

# The tests share the cores among processes, so NumPy and scikit-learn get one thread in each.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q

test: ready
	$(PYTEST) -n auto --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

# Otherwise each process of the tests would compile the same kernels.
ready: .venv/.installed-dev
	$(MAKE) -j2 lint kernels

kernels:
	$(BIN)/python tests/compile_kernels.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/.installed
