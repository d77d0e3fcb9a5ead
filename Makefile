PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= python3.13
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q
# These slow tests start first, so that both cores end together.
LONGEST := $(patsubst %,tests/%.py,test_examples runtime/test_sharding pde/test_flows rbfqr/test_routes \
	rbfqr/test_lattices rbfqr/test_failures io/test_storage stencils/test_transforms)

.PHONY: demo test test-slow test-all test-newest test-oldest lint docs notebooks bench bench-gpu

demo: $(VENV)/.installed-test
	$(BIN)/python -m rbfjax demo $(MESH)

test: $(VENV)/.installed-test
	$(PYTEST) -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

# A process keeps the memory of what it has compiled, so each file gets a new one. The manual's
# long pages run in test-newest.
test-slow: $(VENV)/.installed-test $(VENV)/.installed-peers
	echo $(LONGEST) $(filter-out $(LONGEST),$(shell grep -rl --include=*.py mark.slow tests)) | \
		xargs -P 2 -n 1 env $(PYTEST) -m slow -k "not .md"

test-all: test test-slow

# The core and the manual's examples as most new users get them, with the newest JAX.
test-newest: build/newest/.installed
	OPENBLAS_NUM_THREADS=1 build/newest/bin/python -m pytest -q -n 2 --dist loadfile \
		tests/test_examples.py tests/expansions tests/geometry/test_search.py tests/kernels tests/rbfqr tests/runtime tests/stencils \
		-m "not slow or newest"

build/newest/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install --quiet --upgrade --editable ".[test]"
	touch $@

# A short test, in an environment of its own, with every dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv build/oldest
	$(PYTHON) tests/helpers/oldest.py > build/oldest/versions.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest/versions.txt --editable ".[test]"
	build/oldest/bin/python -m pytest -q -W ignore::DeprecationWarning \
		tests/test_examples.py tests/io/test_meshes.py -k "not ipynb"

lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python
	mkdir -p build && $(BIN)/python -m ziglang c++ -std=c++17 -O0 -c rbfjax/native/src/library.cpp -o build/clang.o

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict --site-dir build/site

# Runs the notebooks again and stores their outputs, and draws the manual's pictures.
notebooks: $(VENV)/.installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py notebooks/*.ipynb
	$(BIN)/python notebooks/pictures.py

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/cold.py
	$(BIN)/python benchmarks/speed.py $(if $(MESHES),--meshes $(MESHES))
	$(BIN)/python benchmarks/processes.py
	$(BIN)/python benchmarks/fits.py
	$(BIN)/python benchmarks/poisson.py
	$(BIN)/python benchmarks/meshes.py
	$(BIN)/python benchmarks/shapes.py
	$(BIN)/python benchmarks/gallery.py

# Checks the weights on a GPU against ball arithmetic, and times them.
bench-gpu: $(VENV)/.installed-bench $(VENV)/.installed-cuda
	$(BIN)/python benchmarks/speed.py --device gpu kinds transforms

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
