PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary :all:
TEST_PACKAGES := slurm-wlm munge openmpi-bin chromium
IN_PAIRS := -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test verify soak test-openmpi test-lowest lint bench

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "parpde needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable '.[mpich]'
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) --editable '.[mpich,dev]'
	touch $@

demo: $(VENV)/installed
	$(BIN)/parpde run cavity -n 2 --out runs/demo --overwrite
	$(BIN)/parpde plot runs/demo

test: $(VENV)/installed-dev
	$(BIN)/parpde setup-petsc
	sh tests/support/install_packages.sh $(TEST_PACKAGES)
	$(BIN)/python -m compileall -q parpde tests/support
	$(BIN)/pytest $(IN_PAIRS) -m "not validation" $(TESTS)

verify: $(VENV)/installed-dev
	$(BIN)/parpde setup-petsc
	$(BIN)/parpde verify -n 2
	$(BIN)/pytest $(IN_PAIRS) -m validation

soak: $(VENV)/installed
	$(BIN)/parpde setup-petsc
	$(BIN)/python tests/soak.py $(SOAK)

# The same tests on the system's Open MPI, in an environment with its own PETSc.
test-openmpi: $(VENV)/installed
	sh tests/support/install_packages.sh $(TEST_PACKAGES) libopenmpi-dev
	$(PYTHON) -m venv .venv-openmpi
	.venv-openmpi/bin/python -m pip install --quiet --editable '.[dev]'
	.venv-openmpi/bin/parpde setup-petsc
	.venv-openmpi/bin/pytest $(TESTS)

# And on the lowest versions that pyproject.toml allows, with 64-bit indices in PETSc.
test-lowest:
	sh tests/support/install_packages.sh $(TEST_PACKAGES)
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python tests/support/lowest_versions.py
	.venv-lowest/bin/pytest $(IN_PAIRS) $(TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv-peers/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement benchmarks/peers.txt
	touch $@

bench: $(VENV)/installed .venv-peers/installed
	$(BIN)/parpde setup-petsc
	$(BIN)/python benchmarks/run.py $(BENCH)
