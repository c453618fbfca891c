PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := $(shell grep '^torch==' constraints.txt)
# PyTorch's small CPU build. On a GPU worker: make run TORCH_INDEX=
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
# The tests run two at a time, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

.PHONY: run test test-slow lint

run: $(VENV)/.installed  ## The offline demo
	$(BIN)/pv-pipeline demo

test: $(VENV)/.installed-dev  ## Needs no network and no shared data
	$(PYTEST) -n 2 --dist loadfile

test-slow: $(VENV)/.installed-dev  ## Installs, the UI, the cluster, and real data in ../shared
	$(PYTEST) -m 'slow or shared' -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# torch comes from a wheel already on this machine, else the CPU index, else with the rest.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-deps --no-index $(TORCH) 2>/dev/null \
		|| test -z "$(TORCH_INDEX)" \
		|| $(BIN)/pip install --no-deps --index-url $(TORCH_INDEX) $(TORCH) \
		|| echo "No CPU build of torch was found; taking the usual one."
	touch $@

$(VENV)/.installed: $(VENV)/.torch pyproject.toml
	@echo "Installing; this takes a few minutes the first time."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.torch pyproject.toml
	@echo "Installing; this takes a few minutes the first time."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[cluster,dev,pretrained]'
	touch $@ $(VENV)/.installed
