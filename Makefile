PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.installed
	test -e demo/sim.causal.tsv || $(BIN)/raybvs simulate --out demo/sim --n 2000 --p 50000 --causal 6
	$(BIN)/raybvs run demo/sim --out demo/run
	@echo "The variants that were planted:" && cat demo/sim.causal.tsv

test: $(VENV)/.developing
	$(BIN)/pytest -n 2 --dist loadgroup

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
