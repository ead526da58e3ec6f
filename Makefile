PYTHON ?= python3
BIN := .venv/bin

# The tests start many processes, which should not each compile the same modules.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-panel test-lowest ready kernels lint

demo: .venv/.installed
	$(BIN)/nemo-reco demo --overwrite

docs: .venv/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

# The tests share the cores among processes, so NumPy and scikit-learn get one thread in each.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/pytest -q

test: ready
	$(PYTEST) -n auto --dist loadfile --no-loadscope-reorder -m "not slow"

# The kernels with checks of their indices, the tutorials, and the commands of the released manuals.
test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

test-panel: .venv/.installed-dev
	$(ONE_THREAD) $(BIN)/python scripts/panel_quick.py

# The main job as a user has it: a built package, an empty cache, and the lowest allowed versions.
# PYTHON must be the lowest too, since old libraries have no wheels for a later one.
LOWEST := build/lowest
test-lowest:
	rm -rf $(LOWEST)
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/versions.txt \
		".[all]" km3net-testdata==0.4.31
	NEMO_RECO_CACHE="$(CURDIR)/$(LOWEST)/cache" $(ONE_THREAD) $(LOWEST)/bin/python scripts/main_job.py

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
