# Every target sets up what it needs in .venv. Requires Python 3.11+ and Rust.
PYTHON ?= python3
BIN := .venv/bin
EXTRAS ?= dev

.PHONY: install demo test lint bench check-gpu

install: .venv/installed-$(EXTRAS)

.venv/installed-$(EXTRAS): pyproject.toml Cargo.toml Cargo.lock $(wildcard rust/*.rs rust/*/*.rs)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[$(EXTRAS)]"
	touch $@

demo: install
	$(BIN)/bedres demo -o demo --overwrite

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

check-gpu: install
	$(BIN)/python -c "from bedres.runtime.devices import choose_device; choose_device('cuda')"
	$(BIN)/pytest tests/runtime/test_gpu.py -k cuda

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	cargo fmt --check
	PYO3_PYTHON=$(abspath $(BIN)/python) cargo clippy --locked --all-targets -- -D warnings

bench:
	$(MAKE) install EXTRAS=dev,bench
	$(BIN)/python -m benchmarks.run
