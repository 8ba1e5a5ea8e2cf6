# Every target first sets up what it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs figures benchmark benchmark-skies

demo: $(VENV)/.has-package
	$(BIN)/wmf demo --overwrite

# SlipCover marks only our own lines, whereas coverage.py's tracer slows every library on Python
# 3.11. The report is a step of its own, since --fail-under drops xdist's workers from the table.
test: $(VENV)/.has-test
	$(BIN)/slipcover --source wmf_photutils --json --out .coverage.json \
		-m pytest -n auto --dist worksteal --ignore tests/science
	$(BIN)/slipcover --merge .coverage.json --out .coverage.json --skip-covered --fail-under 90

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs docs/_build/html

figures: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal tests/science

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/arcminute.py
	$(BIN)/python benchmarks/fields.py
	$(BIN)/python benchmarks/at_positions.py

benchmark-skies: $(VENV)/.has-package
	$(BIN)/python benchmarks/skies.py $(NSIDES)

$(VENV)/.has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@
