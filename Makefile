PYTHON ?= python3
BIN := .venv/bin
# The cluster's own Python, in a network that has only loopback.
CLUSTER := deploy/local/isolated .cluster/venv/bin/python
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
WARM_UP := $(BIN)/python -m beam_fkc._library.warm_up
PIP := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check
# uv is several times faster than pip, but reads none of pip's settings. So pip installs where it
# has been given an index of its own, and where uv fails.
install = { ! $(BIN)/pip config list | grep -E 'index-url|no-index' >/dev/null && $(PIP) uv \
	&& $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt \
		--build-constraint constraints.txt --editable '.[$(1)]'; } \
	|| $(PIP) --constraint constraints.txt --editable '.[$(1)]'
# One list for every platform and every Python from 3.11, with no index in it.
PIN := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
	--custom-compile-command 'make upgrade'
# Neither installer writes bytecode: the first import does, for the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-bounds lint reference clean experiments flink-demo test-cluster benchmark-cluster \
	benchmark-kafka kills kills-cluster cluster kernels kernels-bounds constraints upgrade

# The main job on real flights, a table of what it found, and a page to explore it.
demo: .venv/.installed
	$(BIN)/beam-fkc demo --folder out

# The kernels are compiled first, so that the two test workers do not both compile them.
kernels: .venv/.installed-dev
	$(WARM_UP)

kernels-bounds: .venv/.installed-dev
	NUMBA_BOUNDSCHECK=1 $(WARM_UP)

test: kernels
	$(PYTEST) --ignore tests/cluster -m 'not slow'

# The rest: whole processes, the manual's shell examples, the report in a browser, long sweeps.
test-slow: kernels
	$(PYTEST) --ignore tests/cluster -m slow

# The kernels' tests with numba's bounds checks on. They are compiled and cached apart.
test-bounds: kernels-bounds
	NUMBA_BOUNDSCHECK=1 $(PYTEST) tests/core

# The same job on a real Kafka broker and Flink cluster, which it fetches, starts and stops.
flink-demo: cluster
	@$(CLUSTER) -m deploy.local.demo

# The real engines. Flink's tests run on the release of Beam whose jars the cluster has.
test-cluster: .venv/.installed-dev cluster
	$(BIN)/python -m pytest tests/cluster --ignore-glob '*/test_flink*.py' --ignore-glob '*/test_kafka*.py'
	$(CLUSTER) -m pytest tests/cluster/test_kafka*.py
	$(CLUSTER) -m pytest tests/cluster/test_flink*.py

benchmark-cluster: cluster
	$(CLUSTER) -m benchmarks.cluster

benchmark-kafka: .cluster/.fetched
	$(CLUSTER) -m benchmarks.kafka

# From Kafka to files, killed 100 times. `make test-cluster` does the same with 10.
kills: .cluster/.fetched
	$(CLUSTER) -m benchmarks.kills

# Kafka through Flink, with 20 kills of a TaskManager or the broker.
kills-cluster: cluster
	$(CLUSTER) -m benchmarks.cluster_kills

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual, into build/manual. A broken link or a page left out of it is an error.
docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

reference: .venv/.installed
	$(BIN)/python -m beam_fkc._options.reference > docs/reference/options.md
	$(BIN)/python -m beam_fkc.dataflow > deploy/dataflow/metadata.json

# The paper's experiments, into out/experiments. DATA=folder names the data sets.
experiments: .venv/.installed-experiments
	$(BIN)/python -m benchmarks.experiments $(if $(DATA),--data "$(DATA)")

# Pins what pyproject.toml has gained, and leaves the other versions as they are.
constraints: | $(BIN)/pip
	@$(PIP) uv
	$(PIN) $(PIN_FLAGS) pyproject.toml --all-extras --output-file constraints.txt
	$(PIN) $(PIN_FLAGS) pyproject.toml deploy/local/requirements.txt --extra dev \
		--output-file deploy/local/constraints.txt

# Pins the newest versions that pyproject.toml allows, and tries them.
upgrade:
	$(MAKE) constraints PIN_FLAGS=--upgrade
	$(MAKE) test lint

clean:
	rm -rf .venv .cluster out build dist .pytest_cache .mypy_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and \
		'beam-fkc needs Python 3.11 or newer: make PYTHON=python3.11 ...')"
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo Installing into .venv
	@$(call install,report)
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo Installing into .venv
	@$(call install,dev)
	@touch .venv/.installed $@

.venv/.installed-docs .venv/.installed-experiments: .venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo Installing into .venv
	@$(call install,$*)
	@touch $@

.cluster/.fetched: pyproject.toml $(wildcard deploy/local/*.txt) $(wildcard deploy/local/*/pom.xml)
	PYTHON=$(PYTHON) deploy/local/fetch.sh
	@touch $@

# The cluster has no network, so Beam's jars are fetched first. Its workers find the kernels compiled.
cluster: .cluster/.fetched
	@.cluster/venv/bin/python -m beam_fkc.io.flink $$(sed -n 's/^apache-flink-libraries==//p' deploy/local/requirements.txt)
	@echo "Compiling the kernels, which takes a minute or two the first time"
	@.cluster/venv/bin/python -m beam_fkc._library.warm_up
