import sys

import pytest

from epagent.daemon.calibrator import Calibrator
from tests.support import PATIENCE


def test_other_threads_get_their_turn_sooner_only_while_it_works():
    usual, calibrator = sys.getswitchinterval(), Calibrator(lambda: None)
    assert calibrator.submit(sys.getswitchinterval).result(PATIENCE) < usual / 10
    assert sys.getswitchinterval() == usual
    with pytest.raises(ZeroDivisionError):
        calibrator.submit(lambda: 1 / 0).result(PATIENCE)
    assert sys.getswitchinterval() == usual
    calibrator.stop()
