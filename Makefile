PYTHON ?= python3
BIN := .venv/bin
# Many tests wait for a server, so one process more than there are cores keeps them all busy.
JOBS ?= $(shell $(PYTHON) -c "import os; print(min((os.cpu_count() or 1) + 1, 8))")

.PHONY: run test lint clean

# The demo, or with ORIGIN=http://... a real origin behind the demo's table.
run: .venv/run-ready
	$(BIN)/tenure demo $(if $(ORIGIN),--origin '$(ORIGIN)') $(ARGS)

# The tests start many processes, which would each compile the source if Python may not save that.
test: .venv/test-ready
	@$(BIN)/python -m compileall -q proxy
	$(BIN)/pytest $(if $(ARGS),$(ARGS),--numprocesses $(JOBS) --dist worksteal -m 'not alone')
	$(if $(ARGS),,$(BIN)/pytest -m alone tests/fleet)

lint: .venv/test-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"Tenure needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/run-ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/test-ready: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/run-ready
