# Each target sets up its own virtual environment. PYTHON picks the interpreter, and JAX the
# version, as in: make test PYTHON=python3.11 JAX='jax==0.10.*' VENV=.venv-oldest
PYTHON ?= python3
JAX ?= jax
VENV ?= .venv
# Each worker holds a few GB of compiled code.
WORKERS ?= 2

DEMO := $(VENV)-demo
TEST := $(VENV)-test
DEV := $(VENV)-dev

.PHONY: demo test test-all lint docs benchmark accuracy notebooks notebooks-small wheel-check

demo: $(DEMO)/ready
	$(DEMO)/bin/python -m jaxtrunc

test: $(TEST)/ready
	$(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal -m "not slow"

test-all: $(TEST)/ready
	JAXTRUNC_OPTIMIZED=1 $(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal

benchmark: $(TEST)/ready
	$(TEST)/bin/python -m benchmarks $(ARGS)

accuracy: $(TEST)/ready
	$(TEST)/bin/python -m benchmarks.accuracy

lint: $(DEV)/ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

docs: $(DEV)/ready
	$(DEV)/bin/mkdocs build --strict

notebooks: $(DEV)/ready
	$(DEV)/bin/python tools/run_notebooks.py $(ARGS)

notebooks-small: $(DEV)/ready
	$(DEV)/bin/python tools/run_notebooks.py --small $(ARGS)

# Installs the wheel outside the checkout, and runs the self-check there.
wheel-check: $(DEV)/ready
	dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && \
	$(DEV)/bin/python -m build --outdir "$$dir" && $(PYTHON) -m venv "$$dir/venv" && cd "$$dir" && \
	venv/bin/pip install --quiet ./*.whl && venv/bin/python -m jaxtrunc

$(TEST)/ready: EXTRAS := [test]
$(DEV)/ready: EXTRAS := [dev]
%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable '.$(EXTRAS)' '$(JAX)'
	touch $@
