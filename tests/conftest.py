import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EPAGENT_EXAMPLES", "100")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
