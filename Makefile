# Each target sets up what it needs, in .venv/, .venv-eval/ and .vllm/.
PYTHON ?= python3
DATA ?= $(or $(SEQWM_DATA),../shared/data)
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-vllm lint bench test-evaluation setup

demo: .venv/.demo
	$(BIN)/seqwm demo $(ARGS)

test: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

test-vllm: setup
	$(BIN)/pytest -q -m vllm tests/vllm $(ARGS)

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-evaluation: .venv-eval/.installed
	OMP_NUM_THREADS=1 .venv-eval/bin/python -m benchmarks.evaluation all --small --data $(DATA)

bench: setup
	$(BIN)/python -m benchmarks.latency --data $(DATA) $(ARGS)

setup: .venv/.test

.venv/.demo: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv/. This takes a few minutes, once."
	$(BIN)/pip install --quiet uv torch==2.13.0
	$(INSTALL) --editable '.[local]'
	touch $@

# Only trl's chat templates are read, so its dependencies are left out.
.venv/.test: .venv/.demo
	$(INSTALL) --editable '.[dask,local,parquet,timestamp]' --group test --group lint
	$(INSTALL) --no-deps trl
	touch $@

.venv-eval/.installed: .venv/.test benchmarks/evaluation/requirements.txt
	benchmarks/evaluation/setup.sh
	touch $@
