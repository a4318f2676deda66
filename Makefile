# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# An extra of JAX: cuda12, cuda13 or tpu. Empty for the CPU.
ACCELERATOR ?=

ENV = .venv$(ACCELERATOR:%=-%)
PLATFORM = $(if $(ACCELERATOR),$(if $(filter tpu,$(ACCELERATOR)),tpu,cuda),cpu)
RUN = JAX_PLATFORMS=$(PLATFORM) $(<D)/bin/python -m
PARALLEL = -n 2 --dist worksteal
# The TPU compiler needs no network, and gets none where the system allows that.
COMPILE = TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu \
	$(shell unshare -n true 2>/dev/null && echo unshare -n) $(<D)/bin/python -m

.PHONY: demo experiments test test-oldest test-compiled test-peers lint docs tutorial-figures
.PHONY: bench bench-compiled check-device

demo: $(ENV)-experiments/installed
	$(RUN) experiments demo $(ARGS)

experiments: $(ENV)-experiments/installed
	$(RUN) experiments $(ARGS)

# The parallel tests already fill the cores, so NumPy gets one thread in each.
test test-oldest: export OMP_NUM_THREADS ?= 1

test: $(ENV)-dev/installed
	$(RUN) pytest $(if $(ACCELERATOR),,$(PARALLEL)) $(ARGS)

# The CPU compiler of this JAX copies bfloat16 buffers, which costs only time.
test-oldest: $(ENV)-oldest/installed
	$(RUN) pytest $(PARALLEL) agghb_optax tests/library tests/theory \
		-k 'not (no_copy and bfloat16)' $(ARGS)

test-peers: $(ENV)-peers/installed
	$(RUN) pytest -m peers tests/experiments/test_soap.py $(ARGS)

lint: $(ENV)-dev/installed
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# Any warning, such as for a broken link, fails the build.
docs: $(ENV)-docs/installed
	$(RUN) sphinx --fail-on-warning --fresh-env --quiet docs build/manual
	@echo "The manual: build/manual/index.html"

tutorial-figures: $(ENV)-experiments/installed
	$(RUN) docs.redraw_tutorial

bench: $(ENV)-$(if $(filter tpu,$(ACCELERATOR)),experiments,peers)/installed
	$(RUN) benchmarks $(ARGS)

check-device: $(ENV)-library/installed
	$(RUN) benchmarks.device $(ARGS)

bench-compiled: $(ENV)-compilers/installed
	$(COMPILE) benchmarks.compiled $(ARGS)

# An empty XLA_FLAGS gives XLA's defaults: tests/conftest.py only fills an unset one.
test-compiled: $(ENV)-compilers/installed
	XLA_FLAGS= $(COMPILE) pytest -m compilers tests/compiled $(ARGS)

# $(ENV)-NAME holds the library and its extra NAME, and $(ENV)-library has no extra.
$(ENV)-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.$(filter-out [library],[$*])' $(ACCELERATOR:%='jax[%]')
	touch $@
