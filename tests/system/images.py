"""Builds the kernel, the disks and the wheels. Each is kept until what it is made from changes."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

from tests.system.machine import Machine, copy_disk

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
CACHE = Path(os.environ.get("EPAGENT_SYSTEM_CACHE", ROOT / ".system-cache")).resolve()
RELEASE = "e6733a4"
DEBIAN_PYTHON = "/usr/bin/python3"
PACKAGED = "agent plugins systemd Makefile MANIFEST.in README.md pyproject.toml setup.py"


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout


def stage(name, inputs, build):
    """Returns the folder that `build` filled. An input is a file's content, or an earlier stage's name."""
    parts = (item.read_bytes() if isinstance(item, Path) else item.encode() for item in inputs)
    folder = CACHE / f"{name}-{hashlib.sha256(b'/'.join(parts)).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            # Never into another file system, in case a killed build left a mount behind.
            call("rm", "-rf", "--one-file-system", *CACHE.glob(f"{name}-*"))
            draft = CACHE / f"{name}-draft"
            draft.mkdir()
            build(draft)
            shutil.rmtree(draft / "work", ignore_errors=True)
            draft.rename(folder)
    return folder


def from_script(name):
    script = HERE / f"build-{name}.sh"
    return stage(name, [script], lambda folder: call("sh", script, cwd=folder))


def kernel():
    return from_script("kernel")


def fresh_disk():
    """Debian with a GPIO chip and a shell for the tests, and without epagent."""
    root, guest = from_script("root"), HERE / "guest"

    def build(folder):
        disk = copy_disk(root / "root.img", folder / "disk.img")
        edits = (
            "cd /root\nwrite shell.py shell.py\ncd /etc/systemd/system\nwrite shell.service shell.service\n"
            "cd multi-user.target.wants\nsymlink shell.service ../shell.service\n"
        )
        call("debugfs", "-w", "-f", "-", disk, input=edits.encode(), cwd=guest)
        run_once(disk, kernel() / "modules.tar", (guest / "prepare.sh").read_text())

    files = [guest / name for name in ("shell.py", "shell.service", "prepare.sh")]
    return stage("fresh", [root.name, kernel().name, *files], build) / "disk.img"


def released_disk():
    """The fresh disk, after release 0.1.0's own installer."""
    fresh = fresh_disk()

    def build(folder):
        work = folder / "work"
        work.mkdir()
        call("tar", "-x", input=call("git", "archive", RELEASE, cwd=ROOT), cwd=work)
        call(DEBIAN_PYTHON, "-m", "venv", "venv", cwd=work)
        call(work / "venv/bin/pip", "wheel", "--wheel-dir", "wheels", ".[gpio,web]", cwd=work)
        shutil.copytree(work / "systemd", work / "wheels/systemd")
        call("tar", "-cf", "wheels.tar", "wheels", cwd=work)
        install = "tar -xf /dev/vdb -C /tmp && /tmp/wheels/systemd/install.sh && rm -r /tmp/wheels"
        run_once(copy_disk(fresh, folder / "disk.img"), work / "wheels.tar", install)

    return stage("released", [fresh.parent.name, RELEASE], build) / "disk.img"


def wheels():
    """What `make wheels` gives for the working tree, as a tar file."""
    listed = call("git", "ls-files", "-z", "-co", "--exclude-standard", *PACKAGED.split(), cwd=ROOT)
    names = sorted(name for name in listed.decode().split("\0") if (ROOT / name).is_file())

    def build(folder):
        work = folder / "work"
        work.mkdir()
        call("cp", "--parents", "-t", work, *names, cwd=ROOT)
        call("make", "wheels", f"PYTHON={DEBIAN_PYTHON}", cwd=work)
        call("tar", "-cf", folder / "wheels.tar", "wheels", cwd=work / "dist")

    return stage("wheels", [*names, *(ROOT / name for name in names)], build) / "wheels.tar"


def run_once(disk, parcel, script):
    machine = Machine(kernel(), disk, parcel)
    try:
        machine.boot().run(script)
        machine.shut_down()
    finally:
        machine.cut_power()
