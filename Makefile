PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs clean

demo: $(VENV)/.trainer
	$(BIN)/gridshed-trainer demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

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

$(VENV)/.trainer: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[trainer]'
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[trainer,dev]'
	touch $@ $(VENV)/.trainer
