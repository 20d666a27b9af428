PYTHON ?= python3
VENV ?= .venv
TESTS ?= --numprocesses 2 --dist loadfile
BIN := $(VENV)/bin

.PHONY: demo test lint docs oldest release

demo: $(VENV)/.installed
	rm -rf demo
	$(BIN)/kpca-phantom demo/bids
	$(BIN)/kpca-bids demo/bids demo/derivatives participant

test: $(VENV)/.installed-test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest $(TESTS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy kpca_bids workflows

docs: $(VENV)/.installed-test
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build

# The tests again, on the lowest version that setup.cfg allows of each dependency. CI leaves this out.
oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg > build/oldest/pins.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest/pins.txt --editable '.[test]'
	PATH="$(abspath build/oldest/bin):$$PATH" build/oldest/bin/pytest $(TESTS)

# The last step of a release: describe its options and codes, and find out whether an upgrade must redo stored runs.
release: $(VENV)/.installed
	$(BIN)/python tools/boutiques_descriptor.py
	$(BIN)/python tools/codes_table.py
	$(BIN)/python tools/record_results.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test,docs]'
	touch $@ $(VENV)/.installed
