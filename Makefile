PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each core has a worker, from which OpenBLAS's idle threads would take time.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal
SLOW ?= slow
# Either pip or uv, which is several times faster.
INSTALL ?= pip
UV ?= uv
pip = $(1) -m pip install --quiet
uv = $(UV) pip install --quiet --python $(1)

CORE := tests/distributions tests/gradients tests/smoothing tests/model tests/test_random.py tests/test_resampling.py \
	tests/filters/test_kalman.py tests/filters/test_particle.py tests/filters/test_whole_path.py \
	tests/learning/test_fit.py tests/storage/test_files.py

.PHONY: demo test test-slow test-core test-oldest test-gpu gpu-compiler lint docs tutorials

demo: $(VENV)/.base
	$(BIN)/smcjax demo

test: $(VENV)/.test
	$(PYTEST) -m 'not slow' $(TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) -m '$(SLOW)' $(TESTS)

# On a machine with an NVIDIA GPU and the CUDA toolkit: the fused kernels' tests, then its memory and race checks.
test-gpu: $(VENV)/.test $(VENV)/.cuda
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTEST) tests/fused
	for tool in memcheck racecheck; do \
		XLA_PYTHON_CLIENT_ALLOCATOR=platform compute-sanitizer --tool $$tool --kernel-name kne=kernel --error-exitcode 1 \
			$(BIN)/python -m pytest tests/fused -k 'exact_ones or systematic or order_of or kalman_filter' || exit 1; \
	done

# XLA's GPU compiler and NVRTC, for the tests that compile for an H100. They are kept off the path of the others.
gpu-compiler: $(VENV)/gpu-compiler/.installed

$(VENV)/gpu-compiler/.installed: $(VENV)/.test Makefile
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(call $(INSTALL),$(BIN)/python) --upgrade --no-deps --target $(@D) \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version \
		'cuda-bindings>=13,<14' cuda-pathfinder 'nvidia-cuda-nvrtc==13.0.*' \
		$(if $(shell command -v ptxas),,$(foreach part,cuda-nvcc nvvm cuda-crt cuda-runtime,'nvidia-$(part)==13.0.*'))
	@touch $@

test-core: $(VENV)/.test
	SMCJAX_DEFAULT_FLAGS=1 $(PYTEST) -m 'not slow' $(CORE)

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/python -m pytest -n auto --maxprocesses 8 -m 'not slow' tests/tables tests/plot tests/model \
		tests/cli/test_errors.py tests/cli/test_estimate.py tests/learning/test_sample.py tests/kernels/test_kernels.py

# Each lower bound of the package and of its optional parts becomes a pin.
.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^blackjax/p' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/' > .venv-oldest/pins
	$(call $(INSTALL),.venv-oldest/bin/python) --editable '.[test]' --constraint .venv-oldest/pins
	@touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	SMCJAX_SITE=site $(BIN)/python -m pytest tests/test_reference.py

tutorials: $(VENV)/.test
	SMCJAX_WRITE_TUTORIALS=1 $(PYTEST) tests/test_docs.py -k test_a_tutorial

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("smcjax needs Python 3.11 or newer. Name one: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(call $(INSTALL),$(BIN)/python) --editable .
	@touch $@

# The other stamps are named after the extras in pyproject.toml.
$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(call $(INSTALL),$(BIN)/python) --editable '.[$*]'
	@touch $@
