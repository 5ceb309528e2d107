# Each target sets up what it needs in .venv, given Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
CYTHON := wcache/_core.pyx $(shell find wcache -name '*.pxi')
ENGINE := setup.py pyproject.toml $(CYTHON) $(shell find wcache -name '*.h')

.PHONY: demo serve test lint clean

demo: .venv/built
	$(BIN)/wcache demo

serve: .venv/with-proxy
	$(BIN)/wcache demo --serve

test: .venv/with-dev
	sh tests/install-tools.sh
	$(BIN)/pytest

# cython-lint runs pycodestyle from the PATH.
lint: .venv/with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	PATH="$(BIN):$$PATH" cython-lint $(CYTHON)
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

clean:
	rm -rf .venv build dist *.egg-info wcache/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/built: $(ENGINE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

# Installs an extra's packages without compiling the engine again.
.PRECIOUS: .venv/with-%
.venv/with-%: .venv/built
	cd .venv && bin/pip install --quiet --disable-pip-version-check "weighted-predictive-cache[$*]"
	touch $@
