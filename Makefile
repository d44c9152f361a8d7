# Each target installs what it needs into .venv first.
PYTHON ?= python3
BIN = .venv/bin
READY = .venv/ready-dev
NB ?= nbs

.PHONY: demo tutorial test lint export outputs bench

demo: .venv/ready-base
	$(BIN)/cpspline-demo demo.png

tutorial: .venv/ready-tutorial
	$(BIN)/jupyter lab --notebook-dir=nbs nbs/index.ipynb $(LAB_OPTIONS)

test: $(READY) lint
	$(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=loadgroup --quiet

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

export: $(READY)
	$(BIN)/nbdev-export
	$(BIN)/ruff check --quiet --select I,RUF022 --fix .
	$(BIN)/ruff format --quiet .

# Runs the notebooks in NB at full size, one at a time, and stores their outputs.
outputs: $(READY)
	CPSPLINE_BENCH=1 $(BIN)/python tests/notebooks.py $(NB)

bench:
	$(MAKE) outputs NB=nbs/chapters/9_experiments

EXTRAS_tutorial = [tutorial]
EXTRAS_dev = [tutorial,bench,dev]

.venv/ready-%: settings.ini setup.py pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS_$*)"
	touch $@
