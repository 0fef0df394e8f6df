PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# On Linux a plain version of torch is a CUDA build of several GB; "+cpu" matches only the CPU build.
TORCH := torch==2.13.0$(if $(filter Linux,$(shell uname -s)),+cpu)
TRY_PYRO = $(MAKE) pyro || echo "No CPU build of torch was found, so Pyro's tests are skipped: see docs/backends.md"

.PHONY: demo docs interface notebooks pyro test test-slow test-long lint

demo: $(INSTALLED)
	$(BIN)/countzoo simulate robust_glm --out demo --overwrite
	$(BIN)/countzoo run demo/config.toml --out demo/results --overwrite

docs: $(INSTALLED)
	$(BIN)/python -m mkdocs build
	@echo "The manual is at site/index.html"

interface: $(INSTALLED)
	$(BIN)/python -m tests.interface.snapshot

notebooks: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable ".[notebooks]"
	$(BIN)/jupyter lab examples

pyro: $(INSTALLED)
	$(BIN)/python -m pip show --quiet torch 2>/dev/null || $(BIN)/python -m pip install --quiet --no-compile "$(TORCH)"
	$(BIN)/python -m pip install --quiet pyro-ppl

test: $(INSTALLED)
	@$(TRY_PYRO)
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

test-slow: $(INSTALLED)
	@$(TRY_PYRO)
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'slow and not long'

test-long: $(INSTALLED)
	@$(TRY_PYRO)
	$(BIN)/pytest -q -n 2 --dist worksteal -m long

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "countzoo needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
