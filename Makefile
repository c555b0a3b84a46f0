PYTHON ?= python3
# Two for each core, as many tests wait for a daemon or a broker.
WORKERS ?= $(shell echo $$((2 * $$(nproc))))
KERNEL := pyproject.toml setup.py $(wildcard $(addprefix agent/epagent/core/native/*.,pyx c h))

.PHONY: demo test test-fast test-slow test-oldest test-rabbitmq interop chaos system-test lint bench detection paper wheels clean

demo: .venv-demo/ready
	.venv-demo/bin/epagent demo $(ARGS)

# No idle threads spin beside the workers, and the hundreds of daemons share their bytecode.
test test-fast test-slow test-oldest interop chaos: export OPENBLAS_NUM_THREADS = 1
test test-fast test-slow test-oldest interop chaos .venv/ready: export PYTHONDONTWRITEBYTECODE =
# The other targets save time by forking their daemons; these start a new interpreter for each.
test-rabbitmq interop chaos: export EPAGENT_NO_FORK = 1

test: .venv/ready
	.venv/bin/pytest -n $(WORKERS) --dist worksteal -m "not slow" $(ARGS)

# For use while editing: the way from bytes to verdicts, in this process, with few examples of each property.
test-fast: .venv/ready
	EPAGENT_EXAMPLES=5 EPAGENT_SEEDS=1 .venv/bin/pytest -q -n auto --dist worksteal --fast -m "not slow" \
		-k "not numpy" $(addprefix tests/,config core ingest monitor) $(ARGS)

# Installs, the cross-compiled kernel, and the longest end-to-end runs.
test-slow: .venv/ready
	.venv/bin/pytest -n $(WORKERS) --dist loadgroup -m slow $(ARGS)

# The quick tests, with the oldest version of each library that pyproject.toml allows. It needs Python 3.11.
# The published schemas are left out, as an older msgspec indents and orders the same schema differently.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -n $(WORKERS) --dist worksteal -m "not slow" -k "not test_the_published" $(ARGS)

# Each test starts its own node on loopback.
test-rabbitmq: .venv/ready
	EPAGENT_BROKERS=rabbitmq EPAGENT_NO_SKIP=1 .venv/bin/pytest tests/plugins -k rabbitmq $(ARGS)

# The PLC drivers against servers that share no code with them. It needs Node.js, gcc, g++ and libmodbus.
interop: .venv/ready
	npm ci --prefix tests/support/plcs/peers --ignore-scripts
	EPAGENT_INTEROP=1 EPAGENT_NO_SKIP=1 .venv/bin/pytest -n auto tests/station/test_drivers.py \
		$(wildcard $(addprefix tests/plugins/test_,modbus*.py opcua*.py s7*.py)) $(ARGS)
	EPAGENT_INTEROP=1 EPAGENT_PARTS=1000 .venv/bin/pytest -s tests/station/test_kills.py $(ARGS)

chaos: .venv/ready
	EPAGENT_KILLS=1000 .venv/bin/pytest -s tests/daemon/test_faults.py -k kills
	EPAGENT_PARTS=1000 .venv/bin/pytest -s tests/station/test_kills.py -k LibmodbusTcp
	EPAGENT_EXAMPLES=5000 .venv/bin/pytest -n auto --dist worksteal --timeout 0 tests/ingest
	EPAGENT_SEEDS=200 .venv/bin/pytest -n auto tests/monitor/test_plant_model.py
	EPAGENT_STORIES=40 .venv/bin/pytest tests/cli/test_demo.py -k seed
	.venv/bin/python -m benchmarks.soak

system-test: .venv/ready
	.venv/bin/pytest -v -n 2 --dist loadfile --durations 0 --timeout 3600 tests/system/*_gateway.py $(ARGS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.speed $(ARGS)

detection: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.detection $(ARGS)

paper: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper $(ARGS)

wheels:
	rm -rf build dist/wheels
	$(PYTHON) -m venv .venv-wheels
	.venv-wheels/bin/pip wheel --quiet --wheel-dir dist/wheels ".[gpio,web,modbus,s7]"
	.venv-wheels/bin/pip wheel --quiet --wheel-dir dist/wheels --only-binary cffi,cryptography ".[opcua]" || echo "The wheels are complete but for OPC UA; see docs/operating.md"
	.venv-wheels/bin/pip wheel --quiet --wheel-dir dist/wheels google-re2 || echo "The wheels lack google-re2, which only the key pattern needs"
	cp -r systemd dist/wheels/

clean:
	rm -rf .venv .venv-* build dist results agent/*.egg-info agent/epagent/core/native/*.so

# Bytecode is left to the first import, as most of the installed files are never imported.
.venv/ready .venv-oldest/ready: export PIP_COMPILE = false
.venv/ready: EXTRAS = test,lint
.venv-oldest/ready: EXTRAS = test
.venv-oldest/ready: PINS = $(shell $(PYTHON) -m tests.support.oldest)
.venv-demo/ready: EXTRAS = demo
.venv-bench/ready: EXTRAS = demo,bench
.venv/ready .venv-oldest/ready .venv-demo/ready .venv-bench/ready: $(KERNEL)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
	touch $@
