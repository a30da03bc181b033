# Each target sets up what it needs in .venv or under build; nothing is installed anywhere else.
PYTHON ?= python3
# The benchmarks have their own environment, since the tests' packages would hold a peer back.
ifneq ($(filter bench bench-% profile scaling tradeoff papers,$(MAKECMDGOALS)),)
VENV ?= build/peers
endif
ifneq ($(filter test-clients,$(MAKECMDGOALS)),)
VENV ?= build/clients
endif
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/* kernels/common/*)
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadgroup

EVERY_SET := -Ccmake.define.GPUSKETCH_INSTRUCTIONS=all
# The commit of the last release, which the benchmarks race.
RELEASE ?= 1efc5b3
BENCH = $(BIN)/python -m bench --release $(filter build/release/%,$^)

.PHONY: demo test test-clients test-oldest quality faults gpu-model bench bench-full bench-avx2 bench-publish profile scaling tradeoff papers sanitize wheel

demo: $(VENV)/.built
	$(BIN)/gpusketch approx examples/karate.txt --undirected --clusters auto --memory 140 --compare
	mkdir -p .cache && $(BIN)/python examples/planted_graph.py .cache/planted.npz
	$(BIN)/gpusketch approx .cache/planted.npz --clusters auto --memory 10000000 --compare
	$(BIN)/gpusketch links .cache/planted.npz
	$(BIN)/gpusketch kmeans examples/customers.csv -k 2-6 --standardize

# KERNELS=all tests every instruction set, which takes two minutes more to compile.
test: $(VENV)/.test $(VENV)/.built$(if $(KERNELS),-all)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) $(ARGS)

# The tests with scanpy, UMAP and torch, which take minutes to install and to compile.
test-clients: $(VENV)/.clients $(VENV)/.built
	$(BIN)/pytest tests/clients --confcutdir tests/clients $(ARGS)

# The tests, in an environment of their own that has each declared dependency's oldest version.
test-oldest:
	$(MAKE) VENV=build/oldest build/oldest/.oldest
	SCIPY_ARRAY_API=1 $(PYTEST:$(BIN)/%=build/oldest/bin/%) $(ARGS)

quality: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -m tests.quality $(ARGS)

faults: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -m tests.backends.cuda.planted_faults

gpu-model: $(VENV)/.test $(VENV)/.built
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.gpu_model $(ARGS)

bench: $(VENV)/.peers $(VENV)/.built build/release/$(RELEASE)
	$(BENCH) $(ARGS)

bench-full: $(VENV)/.peers $(VENV)/.built build/release/$(RELEASE)
	$(BENCH) --full $(ARGS)

bench-avx2: $(VENV)/.peers $(VENV)/.built-all build/release/$(RELEASE)-all
	$(BENCH) --avx2 $(ARGS)

bench-publish: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.publish

profile: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.profile $(ARGS)

scaling: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.scaling $(ARGS)

tradeoff: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.tradeoff

# For any x86-64 or ARM Linux at least as new as this one; from Python 3.12, for any later Python.
wheel: $(VENV)/.wheel
	rm -rf build/wheel
	$(BIN)/pip wheel --no-deps --wheel-dir build/wheel $(EVERY_SET) .
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	$(PYTHON) -m venv build/wheel/trial
	CXX=none build/wheel/trial/bin/pip install --quiet --only-binary :all: $$(ls -t dist/*.whl | head -1)
	cd build/wheel && trial/bin/gpusketch doctor && trial/bin/gpusketch svd ../../examples/karate.txt --device cpu

papers: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.papers

# The tests of the C++ kernels, on a copy of the package built with ASan and UBSan.
sanitize: $(VENV)/.test $(VENV)/.built
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized $(EVERY_SET) -Ccmake.define.GPUSKETCH_SANITIZE=ON .
	rm -rf build/sanitized/tests && cp -r tests bench examples conftest.py build/sanitized
	cd build/sanitized && LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$$($(abspath $(BIN))/python -c "import site; print(site.getsitepackages()[0])") \
	  $(abspath $(BIN))/python -S -m pytest -q -c /dev/null -p no:zarr --ignore tests/bench --rootdir . --confcutdir . --capture sys -W ignore --device cpu -k "cpu and not gpu and not fork" $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing the dependencies, and compiling the C++ kernels for this processor (a minute or two)."
	$(BIN)/pip install --quiet --editable .
	rm -f $@-all && touch $@

$(VENV)/.built-all: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Compiling the C++ kernels for every instruction set (a few minutes)."
	$(BIN)/pip install --quiet --editable . $(EVERY_SET)
	touch $(VENV)/.built $@

$(VENV)/.wheel: | $(BIN)/pip
	$(BIN)/pip install --quiet auditwheel patchelf
	touch $@

# Read from pyproject.toml, since `pip install .[extra]` would compile the kernels again.
$(VENV)/.test $(VENV)/.bench $(VENV)/.clients: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@

# PRIMME has no wheel. Without it the benchmarks run, but cannot be published.
$(VENV)/.peers: $(VENV)/.bench
	$(BIN)/pip install --quiet primme && touch $@ || echo "PRIMME needs a BLAS to build, such as Debian's libopenblas-dev."

# A release, built from its commit. With -all, it has every instruction set.
build/release/%: | $(BIN)/pip
	rm -rf $@.source $@.part && mkdir -p $@.source
	git archive --output $@.source/source.tar $(*:-all=) && tar -xf $@.source/source.tar -C $@.source
	$(BIN)/pip install --quiet --no-deps --target $@.part $(if $(filter %-all,$*),$(EVERY_SET)) ./$@.source
	rm -rf $@.source && mv $@.part $@

# The oldest anndata cannot write pandas 3's strings, and pyparsing 3.3 warns of the oldest matplotlib.
$(VENV)/.oldest: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; extras = project['optional-dependencies']; print(*(need.replace('>=', '==') for need in project['dependencies'] + extras['io'] + extras['plot'] + extras['dask']), sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt --requirement $(VENV)/.test.txt "pandas<3" "pyparsing<3.3"
	touch $@
