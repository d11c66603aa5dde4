# Each target builds the environment that it needs, under .venv*, from Python alone.
PYTHON ?= python3
VENV := .venv
# The benchmarks' peers bring PyTorch with them, so they get an environment of their own.
BENCH_VENV := .venv-bench

# Without bytecode, every process that a target starts would parse JAX and scikit-learn again.
unexport PYTHONDONTWRITEBYTECODE

# Compiling takes most of the tests' time, so their processes share what one run has compiled.
SHARE_COMPILED_CODE := JAX_COMPILATION_CACHE_DIR='$(CURDIR)/build/compiled' \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.2
# They also skip most optimisations, and use XLA's older code generator if this XLA still has it.
# The long checks and the benchmarks compile as users do.
QUICK_GENERATOR := XLA_FLAGS='--xla_cpu_use_fusion_emitters=false \
	--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_multi_thread_eigen=false'
COMPILE_QUICKLY = JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(shell $(QUICK_GENERATOR) $(VENV)/bin/python \
	-c 'import jax; jax.devices()' 2>/dev/null && echo "$(QUICK_GENERATOR)")
# Each core has a test process, so further threads would only wait for their turn.
ONE_THREAD := OPENBLAS_NUM_THREADS=1

.PHONY: demo test pytest long types style layers docs bench proofs quality budgets versions lowest-versions newest-versions

demo: $(VENV)/has-library
	$(VENV)/bin/nvjax demo

test: $(VENV)/has-tests
	$(MAKE) --no-print-directory --jobs 2 types style layers docs pytest

pytest: MARKS = not long
long: MARKS = long
pytest long: $(VENV)/has-tests
	rm -rf build/compiled
	$(SHARE_COMPILED_CODE) $(COMPILE_QUICKLY) $(ONE_THREAD) $(VENV)/bin/pytest \
		--numprocesses auto --maxprocesses 4 --dist loadfile --quiet -m '$(MARKS)'

types: $(VENV)/has-tests
	$(VENV)/bin/mypy

style: $(VENV)/has-tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .

# import-linter reads a copy that is laid out as it is installed, with exact inside nvjax.
layers: $(VENV)/has-tests
	rm -rf build/layers && mkdir -p build/layers
	cp -R nvjax pyproject.toml build/layers && cp -R exact build/layers/nvjax
	cd build/layers && $(abspath $(VENV))/bin/lint-imports --no-cache

docs: $(VENV)/has-tests
	$(VENV)/bin/mkdocs build --strict --quiet

# SUITES="selection proofs" runs only those.
bench: $(BENCH_VENV)/has-peers
	$(BENCH_VENV)/bin/python -m benchmarks $(SUITES)

# The long form of the test that no bound and no proof is false.
proofs: PROBLEMS ?= 10000
proofs: $(VENV)/has-tests
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m tests.proofs.claims $(PROBLEMS)

# The long form of the test that the heuristics choose well on tables that look like real ones.
quality: PROBLEMS ?= 2000
quality: $(VENV)/has-tests
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m tests.quality.misses $(PROBLEMS)

# The long form of the test of sources and limits against enumeration with cvxpy.
budgets: PROBLEMS ?= 1000
budgets: $(VENV)/has-tests
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m tests.budget.enumeration $(PROBLEMS)

# The demo and a few solves, on the lowest and the newest versions that pyproject.toml allows.
# The newest need a recent Python: make versions NEWEST_PYTHON=python3.13
NEWEST_PYTHON ?= $(PYTHON)
versions: lowest-versions newest-versions

lowest-versions: CHOICE = --resolution lowest-direct
newest-versions: PYTHON := $(NEWEST_PYTHON)
lowest-versions newest-versions: $(VENV)/has-library
	$(VENV)/bin/uv venv --quiet --clear --python $(PYTHON) .venv-$@
	$(VENV)/bin/uv pip install --quiet --python .venv-$@ $(CHOICE) \
		--only-binary :all: --no-binary nvjax --editable '.[gurobi,dask]'
	.venv-$@/bin/python -I tests/installation.py

$(VENV)/has-library: PACKAGE = .
$(VENV)/has-tests: PACKAGE = .[test,docs]
$(BENCH_VENV)/has-peers: PACKAGE = .[bench$(shell nvidia-smi >/dev/null 2>&1 && echo ,cuda)]

# uv installs several times faster than pip, but does not read pip's configuration.
$(VENV)/has-library $(VENV)/has-tests $(BENCH_VENV)/has-peers: pyproject.toml
	test -x $(@D)/bin/uv || { $(PYTHON) -m venv $(@D) && $(@D)/bin/pip install --quiet uv; }
	$(@D)/bin/uv pip install --python $(@D) --quiet --editable '$(PACKAGE)' \
		|| $(@D)/bin/pip install --quiet --editable '$(PACKAGE)'
	touch $@
