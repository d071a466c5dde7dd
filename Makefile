PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(shell find kernels -type f)
FUZZ_SECONDS ?= 60
# Idle BLAS threads would spin on the core that the other process needs.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses=2 --dist=worksteal

.PHONY: demo test slow tensors gpu frameworks recipes lint docs bench calibrate coverage sanitize fuzz cpus wheel wheels windows arm

# The demo builds only the kernels that this CPU uses, unless another target has built them all.
demo: $(or $(wildcard .venv/installed),.venv/this-cpu-only)
	$(BIN)/lowdim demo

test: .venv/installed-test
	$(PYTEST) -m "not (frameworks or slow or tensors)"

slow: .venv/installed-test
	$(PYTEST) -m slow

# PyTorch is too large for everyone who runs the tests.
tensors: .venv/installed-test .venv/installed-tensors
	$(BIN)/python -c "import torch"
	$(BIN)/pytest --quiet tests/reduction/projections -k tensors
	OMP_NUM_THREADS=1 $(PYTEST) tests/torch tests/store/text/test_models.py
	$(BIN)/pytest --quiet -m tensors tests/test_docstrings.py tests/saved/test_surface.py

gpu:
	tests/gpu $(ONLY)

frameworks: .venv/installed-test .venv/installed-frameworks
	$(BIN)/python -c "import chromadb, faiss, lancedb"
	$(BIN)/pytest --quiet -m frameworks tests/integrations tests/store/server tests/jobs/test_stores.py \
		tests/test_docs.py tests/test_docstrings.py tests/saved/test_surface.py

recipes: .venv/installed-test .venv/installed-tensors
	tests/recipes

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m tests.cpus.check_stub

# The manual, as a site in build/site. A broken link, or a page that mkdocs.yml lacks, is an error.
docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

# For one suite or case: make bench ONLY="projection dense"
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

calibrate: .venv/installed
	$(BIN)/python -m benchmarks.calibration

coverage: .venv/installed-test .venv/installed-frameworks .venv/installed-tensors .venv/installed-coverage
	tests/coverage

sanitize: .venv/installed-test
	tests/sanitize

fuzz: .venv/installed-test .venv/installed-fuzz
	tests/fuzz/run $(FUZZ_SECONDS)

wheel:
	tests/wheel

# For one of them: make wheels ONLY="cp312 macos"
wheels: .venv/installed-wheels
	$(BIN)/python wheels/build.py $(ONLY)

windows: .venv/installed-wheels
	tests/platforms/windows $(ONLY)

arm: .venv/installed-wheels
	tests/platforms/arm $(ONLY)

cpus: .venv/installed-test
	tests/cpus/run

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The build tools stay in the environment, so that a second install compiles only what changed.
.venv/build-tools: | $(BIN)/pip
	$(BIN)/pip install --quiet --upgrade pip scikit-build-core nanobind cmake ninja
	touch $@

.venv/this-cpu-only: $(BUILD_INPUTS) | .venv/build-tools
	LOWDIM_THIS_CPU_ONLY=ON $(BIN)/pip install --quiet --no-build-isolation --editable .
	$(BIN)/python -m compileall -q src
	touch $@

.venv/installed: $(BUILD_INPUTS) | .venv/build-tools
	$(BIN)/pip install --quiet --no-build-isolation --editable .
	$(BIN)/python -m compileall -q src
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install --quiet --no-build-isolation --editable ".[$*]"
	touch $@
