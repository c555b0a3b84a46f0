"""Installs outside the checkout, as users do. These need the package index, or a filled pip cache."""

import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import threading
import zipfile
from importlib import metadata
from pathlib import Path
from socketserver import ThreadingTCPServer

import pytest
from packaging.requirements import Requirement

from tests.support import free_port, line, oldest, wait_for
from tests.support.agents import epagent
from tests.support.cell import as_csv, as_lines, config
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.robot_run import RobotRun
from tests.support.site import Site

ROOT = Path(__file__).parents[1]
DRIVERS = {"modbus": "0:u16", "opcua": "nsu=urn:press;s=force", "s7": "DB1.0:u16"}
pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
# Each group runs in one worker, so that its build is made once.
needs_the_wheel, needs_the_oldest = pytest.mark.xdist_group("wheel"), pytest.mark.xdist_group("oldest")


def call(*command, env=None, **options):
    """pip compiles no bytecode, which for the libraries of a build takes longer than the build."""
    env = (env or os.environ) | {"PIP_COMPILE": "false"}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=env, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def quick_compiler(tmp_path_factory):
    """The variable for a C compiler that does not optimise. Only the wheel waits for one that does."""
    compiler = sysconfig.get_config_var("CC")
    if not shutil.which(compiler.split()[0]):
        pytest.skip("there is no C compiler")
    script = tmp_path_factory.mktemp("compiler") / "cc"
    script.write_text(f'#!/bin/sh\nexec {compiler} "$@" -O0\n')
    script.chmod(0o755)
    return {"CC": str(script)}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the working tree as it is now."""
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    copy = tmp_path_factory.mktemp("repository")
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    call("git", "init", "-q", cwd=copy)
    call("git", "add", ".", cwd=copy)
    call("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "test", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def build_tools(tmp_path_factory):
    """The variable that lets this Python run setup.py."""
    folder = tmp_path_factory.mktemp("tools")
    call(sys.executable, "-m", "pip", "install", "--target", folder, "setuptools", "Cython")
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def wheel(repository, build_tools, tmp_path_factory):
    """Built from the source distribution, which shows that one to be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    call(
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--outdir",
        folder,
        repository,
        env=os.environ | build_tools,
    )
    return next(folder.glob("*.whl"))


def install(folder, what, **env):
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    call(
        sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", what, env=os.environ | env
    )
    return (str(folder / "bin/epagent"),)


@pytest.fixture(scope="module")
def from_wheel(wheel, quick_compiler, tmp_path_factory):
    return install(tmp_path_factory.mktemp("venv"), wheel)


@pytest.fixture(scope="module")
def from_git(repository, quick_compiler, tmp_path_factory):
    """Built and installed with the oldest libraries that are allowed. Later Pythons cannot have those."""
    folder = tmp_path_factory.mktemp("oldest")
    (folder / "pins.txt").write_text("\n".join(oldest.pins()) if sys.version_info < (3, 12) else "")
    # PIP_CONSTRAINT also reached the build, until pip 25.3 gave that a variable of its own.
    pins = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), str(folder / "pins.txt"))
    return install(
        folder / "venv", f"epagent[web,modbus] @ git+file://localhost{repository}", **pins, **quick_compiler
    )


@pytest.mark.parametrize("way", ["mqtt", "serial", "file"])
@pytest.mark.parametrize(
    "installed",
    [pytest.param("from_wheel", marks=needs_the_wheel), pytest.param("from_git", marks=needs_the_oldest)],
)
def test_an_installed_agent_judges_the_robot_on_the_compiled_kernel(
    installed, request, data, way, broker, port, make_agent
):
    run = RobotRun(data, way, broker, port, make_agent, command=request.getfixturevalue(installed))
    assert run.agent.start().log("starting")[0]["kernel"] == "compiled"
    run.send(0, 307)
    run.plant.wait_for_events("/verdict", 20)
    if way != "serial" and not broker.embedded:
        run.agent.kill()
        run.agent.start()
    run.send(307)
    run.check()


@needs_the_oldest
def test_with_the_oldest_libraries_damaged_bytes_are_a_value_error(from_git):
    taught = (ROOT / "tests/released/0.2.0/detectors/taught.bin").read_bytes()
    program = f"""
import epagent
for damaged in (b"", b"text", {taught[:500]!r}):
    try:
        epagent.Detector.from_bytes(damaged)
    except ValueError:
        print("refused")
"""
    assert call(Path(from_git[0]).with_name("python"), "-c", program).split() == ["refused"] * 3


@needs_the_oldest
def test_with_the_oldest_libraries_a_plc_is_answered_and_the_pages_are_served(
    from_git, tmp_path, cleanup, make_agent
):
    read, write = line.COUNTER
    plc = LibmodbusTcp(tmp_path / "plc", read | write).start()
    cleanup.callback(plc.kill)
    site = Site(make_agent, line.config(line.source_table(plc, read, write)), command=from_git)
    assert line.Line(plc, site.agent).learn().run(".X") == ".X"
    assert site.command("reject", cycle=line.LEARN + 2, name="jam")["ok"]
    for page in ("/", "/monitor?name=press", "/find?fault=jam", "/history.csv", "/metrics"):
        status, text = site.get(page)
        assert status == 200 and "press" in text, page
    assert "Chart.js v4.2.0" in site.get("/static/Chart.bundle.js")[1]


@needs_the_wheel
@pytest.mark.parametrize(("bits", "is_asked_for"), [(32, False), (64, True)])
def test_re2_is_asked_for_only_by_a_64_bit_python(build_tools, repository, tmp_path, bits, is_asked_for):
    """The processor's name stays that of the kernel, as on 32-bit Raspberry Pi OS."""
    program = f"""
import sys, numpy, Cython.Build, setuptools.build_meta as backend
sys.maxsize = 2 ** {bits - 1} - 1
backend.prepare_metadata_for_build_wheel({str(tmp_path)!r})
"""
    call(sys.executable, "-c", program, cwd=repository, env=os.environ | build_tools)
    (folder,) = tmp_path.glob("*.dist-info")
    names = {Requirement(each).name for each in metadata.Distribution.at(folder).requires}
    assert "msgspec" in names and ("google-re2" in names) == is_asked_for


@needs_the_wheel
def test_the_wheel_holds_the_two_packages_and_nothing_else(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {
        "epagent",
        "epagent_plugins",
    }
    page = [
        path for folder in ("static", "templates") for path in (ROOT / "agent/epagent/web" / folder).iterdir()
    ]
    assert {"epagent/py.typed", *(str(path.relative_to(ROOT / "agent")) for path in page)} <= set(names)


def test_without_a_compiler_it_installs_and_says_so(repository, tmp_path):
    command = install(tmp_path / "venv", f"git+file://{repository}", CC="/nonexistent/cc")
    assert epagent("--version", command=command).stdout.endswith("(numpy kernel)\n")


def as_for_32_bits(wheel, folder):
    """A copy of the wheel that does not ask for google-re2."""
    with zipfile.ZipFile(wheel) as original, zipfile.ZipFile(folder / wheel.name, "w") as copy:
        for member in original.infolist():
            copy.writestr(member, re.sub(rb"(?m)^Requires-Dist: google-re2.*\n", b"", original.read(member)))
    return folder / wheel.name


def check_driver(name, command, folder):
    """Whether `check` takes a source of that type. If not, it must name the extra."""
    (folder / "sample.toml").write_text(f"""
        agent.name = "a"
        sources.plc = {{ type = "{name}", host = "127.0.0.1", rate = 10, read.force = "{DRIVERS[name]}" }}
        monitors.press = {{ sources = ["plc"], sensors = ["force"], samples = 20, cycle.by = "count" }}
    """)
    done = subprocess.run([*command, "check", "-c", folder / "sample.toml"], capture_output=True, text=True)
    assert done.returncode == 0 or f"the {name} extra" in done.stderr, done.stderr
    return done.returncode == 0


@needs_the_wheel
def test_the_service_installs_and_upgrades_from_a_folder_of_wheels(wheel, tmp_path, cell):
    if os.geteuid() or not shutil.which("systemd-sysusers"):
        pytest.skip("the installer needs root and systemd")
    wheel, wheels, root = as_for_32_bits(wheel, tmp_path), tmp_path / "wheels", tmp_path / "root"
    call(sys.executable, "-m", "pip", "wheel", "--wheel-dir", wheels, f"{wheel}[gpio,web,modbus,s7]")
    shutil.copytree(ROOT / "systemd", wheels / "systemd")
    installer, command = (
        [wheels / "systemd/install.sh", "--root", root],
        (str(root / "usr/local/bin/epagent"),),
    )
    offline = {"PATH": os.environ["PATH"], "PYTHON": sys.executable, "PIP_CONFIG_FILE": os.devnull}
    said = call(*installer, env=offline)
    assert "(compiled kernel)" in said and "OPC UA is left out" in said and "`pattern` is left out" in said
    assert [check_driver(name, command, tmp_path) for name in DRIVERS] == [True, False, True]
    user = next(
        each for each in (root / "etc/passwd").read_text().splitlines() if each.startswith("epagent:")
    )
    assert (root / "etc/systemd/system/epagent.service").exists() and "gpio:" in (
        root / "etc/group"
    ).read_text()

    config, state = root / "etc/epagent/config.toml", root / "var/lib/epagent"
    (tmp_path / "good.csv").write_bytes(as_csv(cell.learning()))
    config.write_text(epagent("init", tmp_path / "good.csv", "-o", "-", command=command).stdout)
    first = (root / "opt/epagent/current").resolve()
    call(sys.executable, "-m", "pip", "wheel", "--wheel-dir", wheels, f"{wheel}[opcua]", "google-re2")
    assert "left out" not in call(*installer, env=offline) and check_driver("opcua", command, tmp_path)
    call(root / "opt/epagent/current/bin/python", "-c", "import re2")
    assert not first.exists() and "is valid" in epagent("check", "-c", config, command=command).stdout
    assert state.stat().st_uid == int(user.split(":")[2])


def test_the_service_installs_from_a_checkout_and_leaves_nothing_in_it(repository, quick_compiler, tmp_path):
    if os.geteuid() or not shutil.which("systemd-sysusers"):
        pytest.skip("the installer needs root and systemd")
    checkout, root = tmp_path / "a checkout", tmp_path / "root"
    call("git", "clone", "-q", repository, checkout)
    env = os.environ | quick_compiler | {"PYTHON": sys.executable}
    said = call(checkout / "systemd/install.sh", "--root", root, env=env)
    assert said.index("several minutes") < said.index("(compiled kernel)") < said.index("usermod -aG epagent")
    assert all(check_driver(name, (root / "usr/local/bin/epagent",), tmp_path) for name in DRIVERS)
    assert not call("git", "status", "--porcelain", "--ignored", cwd=checkout)
    call(root / "opt/epagent/uninstall.sh", "--root", root, "--purge")
    assert not list(root.rglob("*epagent*")) and "epagent" not in (root / "etc/passwd").read_text()


def test_the_example_plugin_installs_conforms_and_feeds_the_daemon(tmp_path, make_agent, cell):
    example = shutil.copytree(ROOT / "docs/example-plugin", tmp_path / "example")
    assert len((example / "epagent_udp.py").read_text().splitlines()) < 40
    call(sys.executable, "-m", "pip", "install", "--target", tmp_path / "site", example)
    (example / "epagent_udp.py").unlink()
    env, port = {"PYTHONPATH": str(tmp_path / "site")}, free_port()
    test = (example / "test_udp.py").read_text().replace("15005", str(port))
    call(sys.executable, "-c", f"{test}\ntest_it_conforms()", env=os.environ | env)
    agent = make_agent(config(f'type = "udp"\nport = {port}'), env=env).start()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as machine:
        machine.sendto(as_lines(cell.readings(".")), ("127.0.0.1", port))
    assert agent.events(1)[0]["result"] == "learning"


def test_the_example_driver_installs_and_answers_a_part(tmp_path, make_agent):
    example = shutil.copytree(ROOT / "docs/example-driver", tmp_path / "example")
    call(sys.executable, "-m", "pip", "install", "--target", tmp_path / "site", example)
    controller = {}
    exec((example / "test_tags.py").read_text().replace("from epagent_tags", "# "), controller)
    tags = controller["TAGS"]
    with ThreadingTCPServer(("127.0.0.1", 0), controller["Controller"]) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        text = f"""
            agent.name = "a"
            [sources.plc]
            type = "tags"
            host = "127.0.0.1"
            port = {server.server_address[1]}
            trigger = "counter"
            read = {{ counter = "Count", force = "Force" }}
            write = {{ result = "Result", done = "Done" }}
            [monitors.press]
            sources = ["plc"]
            sensors = ["force"]
            samples = 20
            cycle.by = "message"
        """
        make_agent(text, env={"PYTHONPATH": str(tmp_path / "site")}).start()
        tags.update(Force=list(range(20)), Count=1)
        wait_for(lambda: tags["Done"] == 1)
        server.shutdown()
    assert tags["Result"] == 4
