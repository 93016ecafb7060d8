# Each target makes its own virtual environment. Choose a Python with PYTHON= and VENV=.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
EXTRAS = cli,esphome,pyserial-asyncio,testing,uvloop
SECONDS ?= 600
USERS_VENV ?= .venv-users
USERS_PYTHON ?= $(shell sh scripts/find_python.sh 13)

.PHONY: demo test test-quick test-slow lab soak lint docs bench bench-speed bench-wire bench-load
.PHONY: bench-streams bench-chips pictures test-users test-esphome test-wine bench-wine

demo: $(VENV)/.package
	$(BIN)/python examples/quickstart.py $(PORT)

test: test-quick test-slow test-users test-esphome test-wine lab

test-quick: $(VENV)/.dev
	$(BIN)/python -X dev -m pytest -n 8 -m "not lab and not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -m slow $(ARGS)

test-users:
	@python="$(USERS_PYTHON)"; \
	if [ -z "$$python" ]; then echo "test-users skipped: it needs Python 3.13 or later"; exit; fi; \
	$(MAKE) --no-print-directory USERS_PYTHON="$$python" $(USERS_VENV)/.users && \
	$(USERS_VENV)/bin/python -m pytest tests/compat/users $(ARGS)

test-esphome: $(VENV)/.dev
	$(BIN)/python -m tests.support.esphome $(ARGS)

test-wine: $(VENV)/.dev
	$(BIN)/python -m tests.wine $(ARGS)

lab: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup tests/lab $(ARGS)

soak: $(VENV)/.dev
	$(BIN)/python -m tests.support.soak $(SECONDS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for system in linux darwin win32; do $(BIN)/mypy --strict --platform $$system src || exit; done
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: bench-speed bench-load bench-streams bench-wire bench-chips bench-wine

bench-speed bench-load bench-streams bench-wire bench-chips bench-wine: bench-%: $(VENV)/.bench
	$(BIN)/python -m benchmarks.$* $(ARGS)

# The charts show the last runs of bench-speed and bench-chips.
pictures: $(VENV)/.bench
	$(BIN)/python scripts/draw_timeline.py
	$(BIN)/python scripts/draw_speed.py
	$(BIN)/python scripts/draw_drain.py

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.package
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]" --group dev
	touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --group bench
	touch $@

$(USERS_VENV)/.users: pyproject.toml
	"$(USERS_PYTHON)" -m venv $(USERS_VENV)
	$(USERS_VENV)/bin/python -m pip install --quiet "pip>=25.1"
	$(USERS_VENV)/bin/python -m pip install --quiet --editable . --group users
	touch $@
