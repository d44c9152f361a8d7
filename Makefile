# Each target installs what it needs into .venv first.
PYTHON ?= python3
BIN = .venv/bin
READY = .venv/ready-dev
NB ?= nbs

.PHONY: demo tutorial test test-minimum stress lint export outputs bench docs

demo: .venv/ready-base
	$(BIN)/cpspline-demo demo.png

tutorial: .venv/ready-tutorial
	$(BIN)/jupyter lab --notebook-dir=nbs nbs/index.ipynb $(LAB_OPTIONS)

test: $(READY) lint
	$(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=loadgroup --quiet

# The library's tests, with each dependency at the oldest version that settings.ini allows.
NOT_LIBRARY = browser export notebooks packaging site
test-minimum: .venv-minimum/ready
	.venv-minimum/bin/pytest --quiet $(NOT_LIBRARY:%=--ignore=tests/test_%.py) $(PYTEST_OPTIONS)

# 100,000 random problems, on all cores. For fewer: make stress STRESS="--seeds 0 2000 --workers 1".
stress: .venv/ready-base
	$(BIN)/python tests/stress.py $(STRESS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

export: $(READY)
	$(BIN)/ruff check --quiet --select I --fix .
	$(BIN)/ruff format --quiet .
	$(BIN)/nbdev-export

# Runs the notebooks in NB at full size, one at a time, and stores their outputs.
outputs: $(READY)
	CPSPLINE_BENCH=1 $(BIN)/python tests/notebooks.py $(NB)

bench:
	$(MAKE) outputs NB="nbs/chapters/03_experiments nbs/chapters/10_benchmarks"

# The site, from the stored outputs. Any warning fails it, and a broken link is one.
docs: $(READY)
	rm -rf build/docs
	$(BIN)/python docs/stage.py build/docs/source
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/docs/doctrees \
		build/docs/source build/docs/html
	@echo "Open build/docs/html/index.html"

EXTRAS_tutorial = [tutorial]
EXTRAS_dev = [tutorial,bench,docs,dev]

.venv/ready-%: settings.ini setup.py pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS_$*)"
	touch $@

# The tools, which settings.ini lists from the tutorial's on, are not held back.
.venv-minimum/ready: settings.ini setup.py pyproject.toml
	$(PYTHON) -m venv --clear .venv-minimum
	sed '/^tutorial_requirements/,$$d' settings.ini | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' \
		> .venv-minimum/oldest.txt
	.venv-minimum/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint .venv-minimum/oldest.txt --editable ".[sklearn,parallel]" \
		pytest nbclient pandas polars pyarrow "dask[distributed]"
	touch $@
