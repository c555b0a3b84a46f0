"""An emulated computer with a disk, a USB serial adapter and a power switch, and with no network."""

import json
import shlex
import socket
import subprocess
import tempfile
import time

PATIENCE = 1800  # for one command; an install under emulation on a busy host takes many minutes
# With the same addresses in every process, the emulator translates a library only once.
KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off norandmaps"
    " systemd.firstboot=0 systemd.mask=systemd-binfmt.service"
)


def copy_disk(source, target):
    subprocess.run(["cp", "--sparse=always", "--reflink=auto", source, target], check=True)
    return target


class Machine:
    """`parcel` is a tar file, which the guest sees as /dev/vdb."""

    def __init__(self, kernel, disk, parcel):
        self._kernel, self._disk, self._parcel = kernel, disk, parcel
        self._console = disk.with_name("console.log")
        self._qemu = None

    def boot(self):
        self._sockets = tempfile.TemporaryDirectory()  # a socket's path must be short
        sockets = self._sockets.name
        options = {
            "-accel": ["tcg"],
            "-cpu": ["Nehalem"],
            "-smp": ["1"],
            "-m": ["1536"],
            "-nic": ["none"],
            "-display": ["none"],
            "-kernel": [self._kernel / "vmlinuz"],
            "-initrd": [self._kernel / "initrd"],
            "-append": [KERNEL_OPTIONS],
            "-serial": ["chardev:console"],
            # The host keeps its power, so it need not pass the guest's syncs on to its own disk.
            "-drive": [
                f"file={self._disk},format=raw,if=virtio,cache=unsafe",
                f"file={self._parcel},format=raw,if=virtio,readonly=on",
            ],
            "-chardev": [
                f"file,id=console,path={self._console},append=on",
                f"socket,id=shell,path={sockets}/shell,server=on,wait=on",
                f"socket,id=usb,path={sockets}/usb,server=on,wait=off",
            ],
            "-device": [
                "virtio-serial",
                "virtserialport,chardev=shell",
                "qemu-xhci",
                "usb-serial,chardev=usb",
            ],
        }
        words = [word for name, values in options.items() for value in values for word in (name, value)]
        with self._console.open("a") as log:
            self._qemu = subprocess.Popen(
                ["qemu-system-x86_64", "-nodefaults", "-no-reboot", *words],
                stdin=subprocess.DEVNULL,
                stderr=log,
            )
        link = socket.socket(socket.AF_UNIX)
        while link.connect_ex(f"{sockets}/shell"):
            assert self._qemu.poll() is None, self._console.read_text()
            time.sleep(0.05)
        link.settimeout(PATIENCE)
        with link:
            self._shell = link.makefile("rwb")
        self._reply()
        return self

    def cut_power(self):
        """Whatever the guest's kernel has not yet written to its disk is gone."""
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()
            self._qemu = None
            self._shell.close()
            self._sockets.cleanup()

    def shut_down(self):
        self._send("systemctl poweroff", "")
        self._qemu.wait(PATIENCE)
        self.cut_power()

    def plug_in_adapter(self):
        """Returns the device's end of the serial line. Closing it unplugs the adapter."""
        line = socket.socket(socket.AF_UNIX)
        line.settimeout(PATIENCE)
        line.connect(f"{self._sockets.name}/usb")
        return line

    def attempt(self, command, text=""):
        self._send(command, text)
        reply = self._reply()
        return subprocess.CompletedProcess(command, reply["code"], reply["out"], reply["err"])

    def run(self, command, text=""):
        """As root. Returns the output of a command that must succeed."""
        done = self.attempt(command, text)
        assert done.returncode == 0, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def succeeds(self, command):
        return self.attempt(command).returncode == 0

    def write(self, path, text):
        self.run(f"cat > {shlex.quote(path)}", text)

    def _send(self, command, text):
        self._shell.write(json.dumps({"command": command, "input": text}).encode() + b"\n")
        self._shell.flush()

    def _reply(self):
        line = self._shell.readline()
        assert line, f"the machine went off:\n{self._console.read_text(errors='replace')[-3000:]}"
        return json.loads(line)
