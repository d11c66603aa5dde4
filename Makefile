# Each target builds the environment that it needs, under .venv*, from Python alone.
PYTHON ?= python3
VENV := .venv
# The benchmarks' peers bring PyTorch with them, so they get an environment of their own.
BENCH_VENV := .venv-bench

# Without bytecode, every process that a target starts would parse JAX and scikit-learn again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test layers docs bench

demo: $(VENV)/has-library
	$(VENV)/bin/nvjax demo

test: layers docs
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --quiet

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

$(VENV)/has-library: PACKAGE = .
$(VENV)/has-tests: PACKAGE = .[test,docs]
$(BENCH_VENV)/has-peers: PACKAGE = .[bench$(shell nvidia-smi >/dev/null 2>&1 && echo ,cuda)]

# uv installs several times faster than pip, but does not read pip's configuration.
$(VENV)/has-library $(VENV)/has-tests $(BENCH_VENV)/has-peers: pyproject.toml
	test -x $(@D)/bin/uv || { $(PYTHON) -m venv $(@D) && $(@D)/bin/pip install --quiet uv; }
	$(@D)/bin/uv pip install --python $(@D) --quiet --editable '$(PACKAGE)' \
		|| $(@D)/bin/pip install --quiet --editable '$(PACKAGE)'
	touch $@
