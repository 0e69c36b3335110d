# Each target makes what it needs, from a bare Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m uv pip install --quiet --compile-bytecode --python $(BIN)/python
PYTEST = python -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-all validate lint docs test-gpu-build test-newest test-oldest

demo: $(VENV)/.installed
	$(BIN)/jaxsd run --area-fraction 0.1 --n 20 --duration 6000 --out run.nc --picture run.png --force

test: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m "not slow and not validation"

# The slow tests compile much, or need a browser or public data.
test-all: test
	$(BIN)/$(PYTEST) -m "slow and not validation"

# Whole fits, the notebooks, long statistics and rare combinations.
validate: $(VENV)/.installed-dev
	$(BIN)/$(PYTEST) -m validation

# XLA's compiler for GPUs needs none. Its plugin goes beside the environment, so that it changes no other test.
test-gpu-build: $(VENV)/.installed-dev
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && $(INSTALL) --target build/cuda --no-deps \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	PYTHONPATH=build/cuda JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/python -m pytest --capture=no --tb=line tests/gpu

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/python -m docs.options
	$(BIN)/sphinx-build --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

# The tests at each end of the declared versions. The newest JAX needs Python 3.12 or later: PYTHON=python3.13.
test-newest test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) build/$@
	$(BIN)/uv pip install --quiet --python build/$@ -e '.[dev]' \
		--resolution $(if $(filter test-oldest,$@),lowest-direct,highest)
	build/$@/bin/$(PYTEST)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

# uv is quicker, and pip is the one that knows a machine's pip.conf.
$(VENV)/.installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e . || $(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e '.[dev]' || $(BIN)/python -m pip install -e '.[dev]'
	touch $@ $(VENV)/.installed
