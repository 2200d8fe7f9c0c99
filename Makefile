# PYTHON makes .venv. By default it is an installed one for which PyBullet has a wheel.
HOST_PYTHON ?= python3
SUITE ?= paper
OUTPUT ?= results/$(SUITE)

BIN := .venv/bin
READY := .venv/.installed
FROM_SOURCE := PYTHONPATH="$(CURDIR):$(CURDIR)/envs:$(CURDIR)/experiments$${PYTHONPATH:+:$$PYTHONPATH}"
PYTEST := $(BIN)/python -m pytest -n 2 $(addprefix --ignore=tests/,host browser site cortex)
HAS_HOST := $(HOST_PYTHON) -c "import safe_control_gym" 2>/dev/null
HAS_BOTH := $(FROM_SOURCE) $(HOST_PYTHON) -c "import safe_control_gym, foresee_bench.commands" 2>/dev/null

.PHONY: extras bench test test-slow test-host test-browser test-cortex docs pictures lint test-install

# With safe-control-gym and our dependencies in HOST_PYTHON, the host's rows are added.
bench: $(READY)
	@if $(HAS_BOTH); then python="$(HOST_PYTHON)"; else python=$(BIN)/python; fi; \
	$(FROM_SOURCE) "$$python" -m foresee_bench bench "$(SUITE)" --output_dir "$(OUTPUT)"

test: $(READY)
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

test-host:
	@$(HAS_HOST) || { echo "$(HOST_PYTHON) cannot import safe_control_gym; set HOST_PYTHON" >&2; exit 1; }
	$(HOST_PYTHON) -m pytest tests/host

test-browser: $(READY)
	$(BIN)/python -m pytest tests/browser

# Needs arm-none-eabi-gcc with newlib, and qemu-system-arm.
test-cortex: $(READY)
	$(BIN)/python -m pytest -s tests/cortex

docs: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	$(BIN)/python -m mkdocs build --strict
	$(BIN)/python -m pytest tests/site

# ONLY names some of the sources in docs/redraw.py. `outside` needs `make extras`.
pictures: $(READY)
	$(BIN)/python docs/redraw.py $(ONLY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(FROM_SOURCE) $(BIN)/lint-imports

# Stable-Baselines3, PC-Gym and do-mpc, without which their tests skip.
extras: $(READY)
	sh .ci/install-extras $(BIN)/python

test-install: $(READY)
	bash .ci/check-install $(BIN)/python

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || sh .ci/make-venv $(PYTHON)
	@echo "Installing the dependencies into .venv."
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
