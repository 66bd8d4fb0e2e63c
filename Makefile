# make setup    build .venv (with SCALAR=complex, .venv-complex)
# make demo     reduce the OPUS heat-transfer problem on 2 ranks, into output/
# make test     run the tests in serial, then on 2 ranks (or as in RANKS="2 3")
# make lint     check formatting, types, import layers and the Dockerfile
# make bench    run the benchmarks

RANKS ?= 2
SCALAR ?= real
ifeq ($(SCALAR),real)
VENV := .venv
else ifeq ($(SCALAR),complex)
VENV := .venv-complex
else
$(error SCALAR must be real or complex)
endif

BIN := $(VENV)/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: setup demo test lint bench

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt scripts/setup.sh
	@scripts/setup.sh $(VENV) $(SCALAR),plot,dev
	@touch $@

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/opus.py

test: setup
	$(BIN)/python -m pytest -q -n 2 --dist worksteal
	for n in $(RANKS); do $(BIN)/mpirun -n $$n $(BIN)/python -m pytest -q -m parallel || exit; done

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/clang-format --dry-run -Werror $$(find fxprecond -name '*.[ch]')
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

bench: setup
	@scripts/setup.sh $(VENV) $(SCALAR),bench
	$(BIN)/python benchmarks/run.py
