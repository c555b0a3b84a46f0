PYTHON ?= python3
KERNEL := pyproject.toml setup.py $(wildcard $(addprefix agent/epagent/core/native/*.,pyx c h))

.PHONY: demo test chaos lint bench detection paper wheels clean

demo: .venv-demo/ready
	.venv-demo/bin/epagent demo $(ARGS)

test: .venv/ready
	.venv/bin/pytest -n auto --dist loadgroup $(ARGS)

chaos: .venv/ready
	EPAGENT_KILLS=200 .venv/bin/pytest -s tests/daemon/test_faults.py -k kills
	EPAGENT_EXAMPLES=5000 .venv/bin/pytest -n auto --timeout 0 tests/ingest
	.venv/bin/python -m benchmarks.soak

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

wheels: .venv/ready
	rm -rf dist/wheels
	.venv/bin/pip wheel --quiet --wheel-dir dist/wheels ".[gpio,web]"
	cp -r systemd dist/wheels/

clean:
	rm -rf .venv .venv-* build dist results agent/*.egg-info agent/epagent/core/native/*.so

.venv/ready: EXTRAS = test,lint
.venv-demo/ready: EXTRAS = demo
.venv-bench/ready: EXTRAS = demo,bench
.venv/ready .venv-demo/ready .venv-bench/ready: $(KERNEL)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
