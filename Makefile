PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint bench

demo: $(INSTALLED)
	$(BIN)/scudif demo --out demo-out

# Tests against the wall clock run alone, so that the others do not starve them.
test: $(INSTALLED)
	$(BIN)/pytest -q -n auto -m "not realtime"
	$(BIN)/pytest -q -m realtime

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Needs rtpengine-daemon and a machine that does nothing else.
bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
