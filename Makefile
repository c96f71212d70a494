# Each target first sets up .venv if it must. `make demo TORCH=torch` takes the newest torch.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
KERNEL := $(wildcard torchstiefel/_backends/*/*.h torchstiefel/_backends/cpu/*.cpp)
# Packages are installed without bytecode, which is quicker. Python must then be free to cache it,
# or every process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test integrations cuda gpu lint docs notebooks bench paper package

demo: .venv/has-sklearn
	$(BIN)/python examples/demo.py

test: .venv/has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m "not toolchain"

# The tests that run compilers and other processes; FSDP2, transformers, PEFT and onnxruntime.
integrations: .venv/has-integrations
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m toolchain
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 tests/integrations

# The CUDA back end without a GPU: NVRTC compiles it, and a stand-in driver runs it on the host.
# `make cuda TARGETS=all` compiles each kernel for every target, and not for one.
CUDA_SUITES := tests/cuda $(foreach name,properties optimality stiff project project_derivatives,tests/test_$(name).py)
cuda: .venv/has-test .venv/has-cuda
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --stand-in $(CUDA_SUITES)

# On a machine with a GPU: check it, and print its times beside the CPU's.
gpu:
	PYTHON="$(PYTHON)" .ci/gpu

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

# The manual as a site. Every run reads all docstrings afresh, so that no warning is missed.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/index.html"

# `make notebooks SAVE=--inplace` stores the new outputs.
notebooks: .venv/has-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute $(SAVE) notebooks/*.ipynb

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/has-test
	$(BIN)/python -m benchmarks.paper $(ARGS)

package: .venv/has-dev
	TORCH="$(TORCH)" .ci/package $(BIN)/python

.venv/has-torch:
	@echo "Making .venv and installing $(TORCH). With the usual CUDA build that is a large download."
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile "$(TORCH)" numpy
	@touch $@

.venv/has-package: pyproject.toml setup.py $(KERNEL) | .venv/has-torch
	@echo "Installing torchstiefel. Compiling its CPU kernel takes about a minute."
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-cuda: .venv/has-package
	$(BIN)/pip install --quiet "cuda-bindings>=12.9" nvidia-cuda-nvrtc
	@touch $@

# The package is installed by now, so pip adds only what the extra needs, and builds nothing.
# `pip show` makes sure of that, so that pip never looks for the name in an index.
.PRECIOUS: .venv/has-%
.venv/has-%: .venv/has-package
	@echo "Installing what the $* extra needs."
	$(BIN)/pip show --quiet torchstiefel
	$(BIN)/pip install --quiet --no-compile "torchstiefel[$*]"
	@touch $@ $(addprefix .venv/has-,$(if $(filter dev,$*),docs integrations sklearn test))
