import shutil
from contextlib import contextmanager

import pytest

from tests.system import images
from tests.system.gateway import Gateway
from tests.system.machine import copy_disk


@pytest.fixture(scope="session")
def boot(tmp_path_factory):
    """Boots a copy of a disk, with the working tree's wheels in the engineer's home."""
    missing = [name for name in ("qemu-system-x86_64", "mmdebstrap", "debugfs") if not shutil.which(name)]
    if missing:
        pytest.exit(f"{', '.join(missing)} not found; tests/system/README.md says what to install", 1)

    @contextmanager
    def booted(make_disk):
        disk = copy_disk(make_disk(), tmp_path_factory.mktemp("gateway") / "disk.img")
        parcel = copy_disk(images.wheels(), disk.with_name("wheels.tar"))
        gateway = Gateway(images.kernel(), disk, parcel)
        try:
            gateway.boot().unpack_wheels()
            yield gateway
        finally:
            gateway.cut_power()
            disk.unlink()
            parcel.unlink()

    return booted
