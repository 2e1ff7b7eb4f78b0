PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
STRICT := -W error::DeprecationWarning -W error::PendingDeprecationWarning -W error::FutureWarning
# TensorFlow Probability's own uniform sampler asks JAX for the shape of None.
STRICT += -W "ignore:shape requires ndarray:DeprecationWarning:tensorflow_probability.python.internal.backend.jax.random_generators"

.PHONY: demo test test-all test-newest test-lowest lint bench docs notebooks install-check setup

demo: $(READY)
	$(BIN)/jaxfilter demo

test: lint
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-all: lint
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# The quick tests on what a new user gets, with deprecation warnings as errors. TESTS="path ..." runs some.
test-newest:
	.ci/newest-environment
	.newest/bin/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(STRICT) $(TESTS)

# The quick tests on the oldest release of each dependency that pyproject.toml admits.
test-lowest:
	PYTHON=$(PYTHON) .ci/lowest-environment
	.lowest/bin/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Peers get environments of their own under .peers. ONLY="name ..." runs some of the benchmarks.
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

# Runs the notebooks in place. ONLY="name ..." runs some of them.
notebooks: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[notebooks]'
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/run.py $(ONLY)

# The manual as a site. A broken link fails the build.
docs: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site

# Installs the last commit, as a wheel and from its git URL, in new environments and runs it there.
install-check:
	PYTHON=$(PYTHON) .ci/install-check

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxfilter needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
