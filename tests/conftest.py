import os
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.support import other_brokers
from tests.support.agents import Agent, Port
from tests.support.brokers import MOSQUITTO, Broker
from tests.support.cell import Cell, config
from tests.support.gateway import Gateway

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failure can take many minutes
    report_multiple_bugs=False,
    max_examples=int(os.environ.get("EPAGENT_EXAMPLES", "100")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every command that a test sends it to.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="only the tests that need no daemon, broker or data")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--fast"):
        costly = {"make_agent", "make_broker", "each_broker", "data"}
        config.hook.pytest_deselected(items=[item for item in items if costly & set(item.fixturenames)])
        items[:] = [item for item in items if not costly & set(item.fixturenames)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("EPAGENT_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"EPAGENT_NO_SKIP is set, and the test was skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    if "EPAGENT_DATA" not in os.environ:
        pytest.skip("EPAGENT_DATA does not name the folder of real cycles")
    return Path(os.environ["EPAGENT_DATA"]).resolve()


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_broker(tmp_path, cleanup):
    def make(*settings, embedded=False):
        if settings and not MOSQUITTO:
            pytest.skip("this test needs Mosquitto")
        broker = Broker(tmp_path, *settings, embedded=embedded)
        cleanup.callback(broker.close)
        return broker

    return make


@pytest.fixture
def broker(make_broker):
    return make_broker().start()


@pytest.fixture
def mosquitto(make_broker, tmp_path):
    """For what the embedded broker cannot do. It keeps its sessions across a restart."""
    return make_broker("persistence true", f"persistence_location {tmp_path}/").start()


@pytest.fixture(params=other_brokers.NAMES)
def each_broker(request, tmp_path, cleanup):
    """Each kind that EPAGENT_BROKERS names, not yet started."""
    broker = other_brokers.make(request.param, tmp_path)
    cleanup.callback(broker.close)
    return broker


@pytest.fixture
def make_agent(tmp_path, cleanup):
    def make(config, name="agent", **options):
        agent = Agent(tmp_path / name, config, **options)
        cleanup.callback(agent.kill)
        return agent

    return make


@pytest.fixture
def port(tmp_path, cleanup):
    port = Port(tmp_path / "ttyUSB0")
    cleanup.callback(port.unplug)
    return port


@pytest.fixture
def cell():
    return Cell()


@pytest.fixture
def make_gateway(tmp_path, cleanup):
    def make(config, name="gateway", **options):
        gateway = Gateway(tmp_path / name, config, **options)
        cleanup.callback(gateway.stop)
        return gateway

    return make


@pytest.fixture
def learned(make_gateway, cell):
    """Makes a gateway whose monitor has its baseline, from extra keys for that monitor."""

    def make(monitor="", **options):
        gateway = make_gateway(config(monitor=monitor, **options))
        gateway.send(cell.learning())
        return gateway

    return make
