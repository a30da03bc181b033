# Each target sets up what it needs in .venv; nothing is installed anywhere else.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/* kernels/common/*)
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test test-oldest quality faults gpu-model bench papers sanitize

demo: $(VENV)/.built
	$(BIN)/gpusketch approx examples/karate.txt --undirected --clusters 3 --rank 3 --compare
	mkdir -p .cache && $(BIN)/python examples/planted_graph.py .cache/planted.npz
	$(BIN)/gpusketch approx .cache/planted.npz --clusters 10 --rank 50 --compare

test: $(VENV)/.test $(VENV)/.built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) $(ARGS)

# The tests, in an environment of their own that has each declared dependency's oldest version.
test-oldest:
	$(MAKE) VENV=build/oldest build/oldest/.oldest
	$(PYTEST:$(BIN)/%=build/oldest/bin/%) $(ARGS)

quality: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -m tests.quality $(ARGS)

faults: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -m tests.backends.cuda.planted_faults

gpu-model: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -m bench.gpu_model $(ARGS)

bench: $(VENV)/.bench $(VENV)/.built
	$(BIN)/pytest bench -W ignore $(ARGS)

papers: $(VENV)/.bench $(VENV)/.built
	$(BIN)/python -m bench.papers

# The tests of the C++ kernels, on a copy of the package built with ASan and UBSan.
sanitize: $(VENV)/.test $(VENV)/.built
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized -Ccmake.define.GPUSKETCH_SANITIZE=ON .
	rm -rf build/sanitized/tests && cp -r tests examples conftest.py build/sanitized
	cd build/sanitized && LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$$($(abspath $(BIN))/python -c "import site; print(site.getsitepackages()[0])") \
	  $(abspath $(BIN))/python -S -m pytest -q -c /dev/null --rootdir . --confcutdir . --capture sys -W ignore --device cpu -k "cpu and not gpu and not fork" $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# Read from pyproject.toml, since `pip install .[extra]` would compile the kernels again.
$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@

$(VENV)/.oldest: $(VENV)/.test $(VENV)/.built
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; extras = project['optional-dependencies']; print(*(need.replace('>=', '==') for need in project['dependencies'] + extras['plot'] + extras['dask']), sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt --requirement $(VENV)/.test.txt
	touch $@
