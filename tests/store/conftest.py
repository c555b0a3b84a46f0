import pytest

from tests.support.past import Past


@pytest.fixture
def past(tmp_path, cleanup):
    past = Past(tmp_path / "state")
    cleanup.callback(past.close)
    return past
