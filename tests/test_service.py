"""The files in systemd/, as far as they can be tried without a running systemd."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNIT = (Path(__file__).parents[1] / "systemd/epagent.service").read_text()


@pytest.fixture
def analyze(tmp_path):
    """Has systemd look at the unit, with the commented credential in use and this checkout's command."""
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    unit = tmp_path / "epagent.service"
    text = UNIT.replace("/opt/epagent/current/bin", str(Path(sys.executable).parent))
    unit.write_text(text.replace("#LoadCredential", "LoadCredential"))
    return lambda *words: subprocess.run(["systemd-analyze", *words, unit], capture_output=True, text=True)


def test_the_unit_verifies(analyze):
    done = analyze("verify")
    assert done.returncode == 0 and "epagent" not in done.stderr, done.stderr


def test_the_unit_is_rated_3_or_better(analyze):
    assert (
        float(re.search(r"exposure level .*: (\S+)", analyze("security", "--offline=true").stdout)[1]) <= 3.0
    )
