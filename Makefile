# Each target sets up its own virtual environment. PYTHON picks the interpreter, and JAX and
# NUMPYRO the versions, as in:
#   make test PYTHON=python3.11 JAX='jax==0.10.*' VENV=.venv-oldest
PYTHON ?= python3
JAX ?= jax
NUMPYRO ?= numpyro
VENV ?= .venv
# Each worker holds a few GB of compiled code.
WORKERS ?= 2

DEMO := $(VENV)-demo
TEST := $(VENV)-test
DEV := $(VENV)-dev
CUDA := $(VENV)-cuda

.PHONY: demo test test-all test-as-gpu cuda report lint docs benchmark accuracy notebooks notebooks-small wheel-check

demo: $(DEMO)/ready
	$(DEMO)/bin/python -m jaxtrunc

test: $(TEST)/ready
	$(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal -m "not slow"

# With SHARD=1 to 12, that part of the tests alone.
test-all: $(TEST)/ready
	JAXTRUNC_OPTIMIZED=1 $(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal \
		$(if $(SHARD),--shard $(SHARD)) $(ARGS)

# Needs no GPU. The first line compiles for one, and the second computes like one.
cuda: $(CUDA)/ready $(TEST)/ready
	$(CUDA)/bin/python -m tools.cuda $(ARGS)
	$(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal --as-gpu -k "not float64" \
		tests/families/test_edges.py

# All but the float64 tests, with a GPU's layouts and division.
test-as-gpu: $(TEST)/ready
	$(TEST)/bin/python -m pytest -n $(WORKERS) --dist worksteal --as-gpu -k "not float64"

# For those who have one: make report JAX='jax[cuda13]'
report: $(TEST)/ready
	$(TEST)/bin/pip install --quiet '$(JAX)'
	$(TEST)/bin/python -m benchmarks.report $(ARGS)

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
$(CUDA)/ready: EXTRAS := [cuda-compiler]
%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable '.$(EXTRAS)' '$(JAX)' '$(NUMPYRO)'
	touch $@
