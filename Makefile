# Each target sets up its own environment. It needs only Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MINUTES ?= 60

.PHONY: demo test test-all test-gpu random-programs pytest lint docs examples benchmark

demo: $(VENV)/.core
	$(BIN)/jaxsk tune halo-l1

test: lint pytest

test-all: MARKS = -m ""
test-all: lint pytest

test-gpu: $(VENV)/.dev $(VENV)/.cuda
	$(BIN)/pytest -m gpu
	$(BIN)/python -m experiments.benchmark gpu

random-programs: $(VENV)/.dev
	$(BIN)/python -m tests.random_programs $(MINUTES)

# The workers fill every core, so threads of BLAS would only spin. The padding spares glibc from
# handing the compiler's memory back to the kernel after each program.
pytest: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 MALLOC_TOP_PAD_=268435456 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(MARKS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fresh-env --fail-on-warning --quiet docs build/site

examples: $(VENV)/.dev
	for example in examples/*.py; do $(BIN)/python $$example || exit 1; done

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m experiments.benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Most of what these install is never imported, so the tests compile what they need.
$(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmark $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
