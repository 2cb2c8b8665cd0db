PYTHON ?= python3
# One environment for each Python version.
VENV := .venv-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
# Where the tests of known posteriors, invariance and calibration are.
EXACTNESS := tests/kernels tests/moves tests/posterior tests/toolkit \
	tests/model/test_distributions.py tests/model/test_empty_plates.py

.PHONY: demo docs test test-exact test-slow

demo: $(VENV)/examples.installed
	$(BIN)/python examples/coal_mining.py

test: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)

test-exact: $(VENV)/dev.installed
	$(PYTEST) -m "slow and not exhaustive" --timeout 1200 $(EXACTNESS)

test-slow: $(VENV)/dev.installed
	$(PYTEST) -m slow --timeout 1200

docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

$(VENV)/%.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
