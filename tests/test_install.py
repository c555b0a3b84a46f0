"""Installs outside the checkout, as users do. These need the package index, or a filled pip cache."""

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import threading
import zipfile
from pathlib import Path
from socketserver import ThreadingTCPServer

import pytest

from tests.support import free_port, wait_for
from tests.support.agents import epagent
from tests.support.cell import as_csv, as_lines, config
from tests.support.robot_run import RobotRun

ROOT = Path(__file__).parents[1]
DRIVERS = {"modbus": "0:u16", "opcua": "nsu=urn:press;s=force", "s7": "DB1.0:u16"}
pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
needs_the_builds = pytest.mark.xdist_group("builds")  # in one worker, so that each is made once


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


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
def wheel(repository, tmp_path_factory):
    """Built from the source distribution, which shows that one to be complete too."""
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", folder, repository)
    return next(folder.glob("*.whl"))


def install(folder, what, **env):
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        folder / "bin/python",
        "install",
        "--no-compile",
        what,
        env=os.environ | env,
    )
    return (str(folder / "bin/epagent"),)


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, repository, tmp_path_factory):
    if not shutil.which(sysconfig.get_config_var("CC").split()[0]):
        pytest.skip("there is no C compiler")
    what = request.getfixturevalue("wheel") if request.param == "wheel" else f"git+file://{repository}"
    return install(tmp_path_factory.mktemp("venv"), what)


@needs_the_builds
@pytest.mark.parametrize("way", ["mqtt", "serial", "file"])
def test_an_installed_agent_judges_the_robot_on_the_compiled_kernel(
    installed, data, way, broker, port, make_agent
):
    run = RobotRun(data, way, broker, port, make_agent, command=installed)
    assert run.agent.start().log("starting")[0]["kernel"] == "compiled"
    run.send(0, 307)
    run.plant.wait_for_events("/verdict", 20)
    if way != "serial" and not broker.embedded:
        run.agent.kill()
        run.agent.start()
    run.send(307)
    run.check()


@needs_the_builds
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


@needs_the_builds
def test_the_service_installs_and_upgrades_from_a_folder_of_wheels(wheel, tmp_path, cell):
    if os.geteuid() or not shutil.which("systemd-sysusers"):
        pytest.skip("the installer needs root and systemd")
    wheels, root = tmp_path / "wheels", tmp_path / "root"
    call(sys.executable, "-m", "pip", "wheel", "--wheel-dir", wheels, f"{wheel}[gpio,web,modbus,s7]")
    shutil.copytree(ROOT / "systemd", wheels / "systemd")
    installer, command = (
        [wheels / "systemd/install.sh", "--root", root],
        (str(root / "usr/local/bin/epagent"),),
    )
    offline = {"PATH": os.environ["PATH"], "PYTHON": sys.executable, "PIP_CONFIG_FILE": os.devnull}
    said = call(*installer, env=offline)
    assert "(compiled kernel)" in said and "OPC UA is left out" in said
    assert [check_driver(name, command, tmp_path) for name in DRIVERS] == [True, False, True]
    user = next(
        line for line in (root / "etc/passwd").read_text().splitlines() if line.startswith("epagent:")
    )
    assert (root / "etc/systemd/system/epagent.service").exists() and "gpio:" in (
        root / "etc/group"
    ).read_text()

    config, state = root / "etc/epagent/config.toml", root / "var/lib/epagent"
    (tmp_path / "good.csv").write_bytes(as_csv(cell.learning()))
    config.write_text(epagent("init", tmp_path / "good.csv", "-o", "-", command=command).stdout)
    first = (root / "opt/epagent/current").resolve()
    call(sys.executable, "-m", "pip", "wheel", "--wheel-dir", wheels, f"{wheel}[opcua]")
    assert "left out" not in call(*installer, env=offline) and check_driver("opcua", command, tmp_path)
    assert not first.exists() and "is valid" in epagent("check", "-c", config, command=command).stdout
    assert state.stat().st_uid == int(user.split(":")[2])


def test_the_service_installs_from_a_checkout_and_leaves_nothing_in_it(repository, tmp_path):
    if os.geteuid() or not shutil.which("systemd-sysusers"):
        pytest.skip("the installer needs root and systemd")
    checkout, root = tmp_path / "a checkout", tmp_path / "root"
    call("git", "clone", "-q", repository, checkout)
    said = call(checkout / "systemd/install.sh", "--root", root, env=os.environ | {"PYTHON": sys.executable})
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
