import pytest


@pytest.fixture
def log(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"v\n1\n")
    return tmp_path / "a.csv"


@pytest.fixture(params=[False, True], ids=["running", "restarted"])
def later(request):
    """Scans again, with or without a restart first."""
    return lambda watch: (watch.restart() if request.param else watch).scan()
