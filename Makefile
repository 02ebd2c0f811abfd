BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Containers run as root, which Open MPI refuses unless told twice.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

.PHONY: setup setup-dev demo lint test test-quick test-more test-long test-install bench docs figures

setup:
	scripts/setup.sh

setup-dev:
	scripts/setup.sh --dev

demo: setup
	mpirun --oversubscribe -n 2 $(BIN)/parsim run eco-epidemic/example-2 -o runs/demo --overwrite
	$(BIN)/parsim plot runs/demo

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal

test-quick: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not long and not exhaustive"

test-more: setup-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "long and not exhaustive"

test-long: setup-dev
	scripts/setup-mpi.sh mpich impi-rt
	$(BIN)/pytest -q -m "long or exhaustive"

test-install: setup-dev
	scripts/test-install.sh

bench: setup
	benchmarks/install-peers.sh
	$(BIN)/python benchmarks/compare.py $(ROWS)

docs: setup-dev
	$(BIN)/python scripts/reference_pages.py
	$(BIN)/sphinx-build -q -W --keep-going docs site
	@echo "Open site/index.html"

figures: setup
	for script in postprocess/[a-z]*.py; do $(BIN)/python $$script $(FLAGS) || exit; done
