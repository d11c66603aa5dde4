# Each target builds the environment that it needs, under .venv*, from Python alone.
PYTHON ?= python3
VENV := .venv
BENCH_VENV := .venv-bench

.PHONY: demo test bench docs

# uv installs several times faster than pip. Set INSTALLER=pip to use pip and its configuration.
INSTALLER ?= uv
install = $(if $(filter uv,$(INSTALLER)),$(1)/bin/uv pip install --python $(1),$(1)/bin/pip install) \
	--quiet --editable '$(2)'

$(VENV)/bin/uv $(BENCH_VENV)/bin/uv:
	$(PYTHON) -m venv $(@D)/..
	$(@D)/pip install --quiet uv

$(VENV)/has-library: pyproject.toml | $(VENV)/bin/uv
	$(call install,$(VENV),.)
	touch $@

$(VENV)/has-tests: pyproject.toml | $(VENV)/bin/uv
	$(call install,$(VENV),.[test,docs])
	touch $@

# The peers bring PyTorch with them, so they get an environment of their own.
$(BENCH_VENV)/has-peers: pyproject.toml | $(BENCH_VENV)/bin/uv
	$(call install,$(BENCH_VENV),.[bench$(if $(shell command -v nvidia-smi),$(COMMA)cuda)])
	touch $@
COMMA := ,

demo: $(VENV)/has-library
	$(VENV)/bin/nvjax demo

test: $(VENV)/has-tests docs
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --quiet

docs: $(VENV)/has-tests
	$(VENV)/bin/mkdocs build --strict --quiet

# SUITES="selection exact" runs some of the suites.
bench: $(BENCH_VENV)/has-peers
	$(BENCH_VENV)/bin/python -m benchmarks $(SUITES)
