"""systemd/uninstall.sh on an image in a folder. `make system-test` runs it on a live system."""

import os
import re
import subprocess
from pathlib import Path

import pytest

SYSTEMD = Path(__file__).parents[1] / "systemd"
KEPT = {
    "etc/epagent/config.toml",
    "etc/systemd/system/epagent.service.d/override.conf",
    "opt/epagent/plugins.txt",
    "var/lib/epagent/state.db",
}
NOT_OURS = {"var/spool/epagent/today.csv", "etc/systemd/system/multi-user.target.wants/other.service"}


@pytest.fixture
def image(tmp_path):
    if os.geteuid():
        pytest.skip("the script needs root")
    installed = re.findall(r"^put(?:_link)? .* /(\S+)$", (SYSTEMD / "install.sh").read_text(), re.MULTILINE)
    assert "etc/systemd/system/epagent.service" in installed
    made_later = [
        "opt/epagent/release-a/bin/epagent",
        "etc/systemd/system/multi-user.target.wants/epagent.service",
    ]
    root = tmp_path / "an image"
    for name in (*installed, *made_later, *KEPT, *NOT_OURS):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def uninstall(image, *words):
    done = subprocess.run([SYSTEMD / "uninstall.sh", "--root", image, *words], capture_output=True, text=True)
    return done, {str(path.relative_to(image)) for path in image.rglob("*") if path.is_file()}


def test_it_removes_all_that_was_installed_and_names_what_stays(image):
    for _ in range(2):
        done, files = uninstall(image)
        assert done.returncode == 0 and files == KEPT | NOT_OURS
        assert "Kept: /var/lib/epagent" in done.stdout


def test_a_purge_leaves_the_machines_files(image):
    done, files = uninstall(image, "--purge")
    assert done.returncode == 0 and files == NOT_OURS


def test_a_mistyped_flag_removes_nothing(image):
    done, files = uninstall(image, "--prge")
    assert done.returncode == 2 and "--prge" in done.stderr and "usr/local/bin/epagent" in files
