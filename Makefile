PYTHON ?= python3
# One environment for each Python version.
VENV := .venv-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin

.PHONY: demo docs test test-slow

demo: $(VENV)/examples.installed
	$(BIN)/python examples/coal_mining.py

test: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow --timeout 1200

docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

$(VENV)/%.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
