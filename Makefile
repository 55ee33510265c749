# Each target does its own set-up, and needs only Python 3.11 or later with pip.
PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every dependency takes longer than installing it, so compile on first use.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test lint docs test-wheel test-cmdstan test-arviz1 test-oldest clean

demo: .venv/examples.installed
	$(BIN)/python examples/demo.py

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

lint: .venv/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# A warning, such as for a broken link or a page outside the navigation, fails the build.
docs: .venv/docs.installed
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees --fresh-env docs site
	@echo "The manual is at site/index.html"

# Build the wheel from the source archive, and use it with only its declared dependencies.
test-wheel: .venv/dev.installed
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --outdir "$$scratch"; \
	$(BIN)/python -m venv "$$scratch/venv"; \
	cp .ci/check_installed.py "$$scratch"; cd "$$scratch"; \
	venv/bin/python $(INSTALL) ./*.whl; \
	venv/bin/python -I check_installed.py

# The cmdstanpy back end, on conda-forge's CmdStan. CMDSTAN_TESTS chooses tests, as pytest's -k does.
CONDA ?= $(shell command -v micromamba || command -v mamba || command -v conda)
CMDSTAN_TESTS ?= cmdstan
test-cmdstan: .venv/dev.installed .venv-cmdstan/installed
	$(CONDA) run --prefix "$(CURDIR)/.venv-cmdstan" $(BIN)/python -m pytest -k "$(CMDSTAN_TESTS)" \
		tests/mcecm/test_cmdstan.py tests/api/test_reference_fits.py

.venv-cmdstan/installed:
	@test -n "$(CONDA)" || { echo "test-cmdstan needs micromamba, mamba or conda."; exit 1; }
	$(CONDA) create --yes --quiet --prefix "$(CURDIR)/.venv-cmdstan" --override-channels \
		--channel conda-forge cmdstan=2.39
	touch $@

# Python 3.11 gets ArviZ 0.x, and 3.12 gets 1.x, which has another interface.
test-arviz1:
	@set -e; export PYENV_VERSION=$$(pyenv latest 3.12 2>/dev/null); \
	for python in python3.12 "$$(pyenv which python3.12 2>/dev/null)" ""; do \
		"$$python" -c "import ensurepip" 2>/dev/null && break; \
	done; \
	if [ -z "$$python" ]; then \
		echo "SKIPPED: the tests on ArviZ 1.x. There is no Python 3.12 on PATH or in pyenv."; \
		exit 0; \
	fi; \
	set -x; "$$python" -m venv .venv-3.12; \
	.venv-3.12/bin/python $(INSTALL) --editable ".[examples]" "arviz>=1" pytest pytest-xdist; \
	OMP_NUM_THREADS=1 .venv-3.12/bin/python $(PYTEST) tests/plots

# The lowest version of each dependency that pyproject.toml allows. Too slow for CI.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python $(INSTALL) uv
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable ".[all]"
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest \
		hypothesis odfpy polars pytest pytest-xdist xlwt
	OMP_NUM_THREADS=1 .venv-oldest/bin/python $(PYTEST)

clean:
	rm -rf .venv .venv-* .mypy_cache .pytest_cache .ruff_cache .hypothesis build dist site

.venv/%.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
