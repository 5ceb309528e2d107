# Each target sets up what it needs in .venv, given Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
CYTHON := wcache/_core.pyx $(shell find wcache -name '*.pxi')
ENGINE := setup.py pyproject.toml $(CYTHON) $(shell find wcache -name '*.h')

CORE_TESTS := tests/cache tests/paper tests/decorator
PORTABLE_TESTS := tests/cache tests/decorator tests/keys tests/disk
MACHINES := clang aarch64 musl windows
PIP := pip install --quiet --disable-pip-version-check

.PHONY: demo serve test build-newest test-newest test-free-threaded $(MACHINES:%=test-%) debug lint clean

demo: .venv/built
	$(BIN)/wcache demo

serve: .venv/with-proxy
	$(BIN)/wcache demo --serve

test: .venv/with-dev
	sh tests/install-tools.sh
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 $(TESTS)

# The compiled module depends on the interpreter's insides, so it is also tried on the newest one.
NEWEST ?= $(shell $(PYTHON) .ci/newest_python.py)
FREE_THREADED ?= $(shell $(PYTHON) .ci/newest_python.py --free-threaded)
OTHER_TESTS = --numprocesses=auto --maxprocesses=4 $(or $(TESTS),$(PORTABLE_TESTS))

# It waits for the first build, since both write the same C file.
build-newest: | .venv/built
	$(call on_python,$(NEWEST),newest,test,true)

test-newest: test-free-threaded
	$(call on_python,$(NEWEST),newest,test,build/newest/bin/pytest $(OTHER_TESTS))

# PYTHON_GIL=0, or importing a package that needs the interpreter lock would turn it on unnoticed.
test-free-threaded:
	$(call on_python,$(FREE_THREADED),free-threaded,test$(COMMA)redis,\
	PYTHON_GIL=0 build/free-threaded/bin/pytest $(OTHER_TESTS))

# Its arguments: a Python or nothing, a name, the extras, and the command to run after the build.
COMMA := ,
define on_python
@python="$(1)"; test -n "$$python" || { echo "Skipped: there is no other $(2) Python here."; exit 0; }; \
set -e; built=build/$(2)/built; \
if ! grep -qsxF "$$python" $$built || test -n "$$(find $(ENGINE) -newer $$built)"; then \
"$$python" -m venv --clear build/$(2); \
build/$(2)/bin/$(PIP) --editable ".[$(3)]"; \
echo "$$python" > $$built; \
fi; \
set -x; $(4)
endef

# These are slow, and need Debian 12 on x86-64. Each says which of its packages are missing.
$(MACHINES:%=test-%): test-%: .venv/with-dev
	.ci/other_machine.sh $* $(or $(TESTS),$(PORTABLE_TESTS))

# Needs GCC on Linux. The checked copy of the packages comes first on the path, in subprocesses too.
# libstdc++ must be loaded with the sanitizer, or a C++ library's first exception ends the process.
# Greenlets copy their stacks, which the sanitizer takes for an overflow.
debug: .venv/with-dev
	WCACHE_DEBUG=1 $(BIN)/python setup.py --quiet build --build-base build/debug --build-lib build/debug/lib
	PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/build/debug/lib:$(CURDIR)" PYTHONMALLOC=malloc \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:detect_stack_use_after_return=0 \
	UBSAN_OPTIONS=print_stacktrace=1 \
	$(BIN)/python -m pytest --capture=sys -o pythonpath= -k 'not greenlets' $(or $(TESTS),$(CORE_TESTS))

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
	$(BIN)/$(PIP) --editable .
	touch $@

# Installs an extra's packages without compiling the engine again.
.PRECIOUS: .venv/with-%
.venv/with-%: .venv/built
	cd .venv && bin/$(PIP) "weighted-predictive-cache[$*]"
	touch $@
