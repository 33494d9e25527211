PYTHON ?= python3
FUZZ_SECONDS ?= 120
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint bench fuzz soak

demo: $(INSTALLED)
	$(BIN)/scudif demo --out demo-out

# Tests against the wall clock run after the others, which would starve them. They mostly wait.
# A shared machine can stop for seconds, so one that fails is shown, and tried once more alone.
test: $(INSTALLED)
	$(BIN)/pytest -q -n auto -m "not realtime"
	$(BIN)/pytest -q -n 3 --dist loadfile -m realtime \
		|| $(BIN)/pytest -q -m realtime --last-failed --last-failed-no-failures none

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Needs rtpengine-daemon and a machine that does nothing else.
bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed

# FUZZ_SECONDS is CPU time for each target. FUZZ_TARGETS names some of those in fuzz/targets.py.
fuzz: $(INSTALLED)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	$(BIN)/python -m fuzz --seconds $(FUZZ_SECONDS) $(FUZZ_TARGETS)

soak: $(INSTALLED)
	$(BIN)/python benchmarks/soak.py

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
