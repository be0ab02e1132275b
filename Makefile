PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint $(CONSTRAINTS)

.PHONY: demo test test-lowest lint docs clean

demo: $(VENV)/.trainer
	$(BIN)/gridshed-trainer demo

# The tests start hundreds of processes. Without bytecode, each would compile the packages anew.
# tests/conftest.py orders the files.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-lowest:
	$(MAKE) test VENV=$(VENV)/lowest CONSTRAINTS=constraints-lowest.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

docs: $(VENV)/.trainer
	$(BIN)/python -m tools.manual

clean:
	rm -rf $(VENV) build dist *.egg-info agent/*.egg-info trainer/*.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.trainer: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(PIP) --editable '.[trainer]'
	touch $@

$(VENV)/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(PIP) --editable '.[trainer,dev]'
	touch $@ $(VENV)/.trainer
