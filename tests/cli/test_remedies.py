"""The unit is the shipped one, read from a folder of the test's. `make system-test` has the live sandbox."""

import errno
import json
import os
import socket
import stat
import tempfile
from pathlib import Path

import pytest

from epagent.cli import main
from epagent.cli.common import write_file
from epagent.remedies import with_remedy
from epagent.unit import service_credentials
from epagent_plugins.mqtt.settings import BrokerSettings
from tests.support import wait_for
from tests.support.cell import append, as_csv, config

SHIPPED = Path(__file__).parents[2] / "systemd/epagent.service"
AS_SERVICE = "import os; os.environ['SYSTEMD_EXEC_PID'] = str(os.getpid())"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(config_path, drop_in=""):
        folder = tmp_path / "units/epagent.service.d"
        folder.mkdir(parents=True, exist_ok=True)
        text = SHIPPED.read_text().replace("/etc/epagent/config.toml", str(config_path))
        folder.with_suffix("").write_text(text)
        # Without a state directory, no command turns to a service that this machine may have.
        (folder / "override.conf").write_text(f"[Service]\nStateDirectory=\n{drop_in}\n")
        monkeypatch.setenv("SYSTEMD_UNIT_PATH", str(folder.parent))

    return install


def test_check_and_status_name_what_the_sandbox_bars_until_a_drop_in_allows_it(install, tmp_path, capfd):
    path = tmp_path / "a.toml"
    text = config('type = "file"\npath = "/tmp/in/*.csv"').replace("events.jsonl", "/var/log/press/a.jsonl")
    path.write_text(text.replace('"state"', '"/nonexistent/state"'))

    def warnings():
        assert main(["check", "-c", str(path), "--json"]) == 0
        return json.loads(capfd.readouterr().out).get("warnings", [])

    assert warnings() == []
    install(path)
    state, source, sink = warnings()
    assert "ReadWritePaths=/nonexistent/state " in state and "ReadWritePaths=/var/log/press " in sink
    assert source.startswith("sources.arm.path") and "PrivateTmp" in source
    assert main(["status", "-c", str(path)]) == 3
    assert state in capfd.readouterr().err
    install(path, 'ReadWritePaths=-/nonexistent "/var/log/press"\nBindReadOnlyPaths=/tmp/in')
    assert warnings() == []


def test_check_reads_the_pages_password_as_the_service_would(install, tmp_path, capfd, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    path, web = tmp_path / "a.toml", '[web]\nhost = "0.0.0.0"\npassword_credential = "web"\n'
    (tmp_path / "web").write_text("sesame\n")
    for keys, drop_in, said, unsaid in (
        ("", f"LoadCredential=web:{tmp_path}/web", "without TLS", "actions are off"),
        ('cert_file = "/tmp/cert"', "", "web.cert_file is /tmp/cert, but", "without TLS"),
        ("", "", "the unit needs LoadCredential=", "sesame"),
    ):
        path.write_text(config(more=web + keys))
        install(path, drop_in)
        assert main(["check", "-c", str(path)]) == 0
        assert said in (out := capfd.readouterr().out) and unsaid not in out


@pytest.mark.parametrize(
    ("number", "path", "in_service", "by_hand"),
    [
        (errno.EROFS, "/var/log/press/a.jsonl", "ReadWritePaths=/var/log/press ", "can be written"),
        (errno.EPERM, "/dev/ttyNone0", "DeviceAllow=/dev/ttyNone0 rw", "not permitted"),
        (errno.ENOENT, "/tmp/in/a.csv", "PrivateTmp", "check the path"),
        (errno.EACCES, "/srv/a.csv", "give the user", "give the user"),
    ],
)
def test_the_sandbox_is_blamed_only_in_the_service(install, monkeypatch, number, path, in_service, by_hand):
    install("/nonexistent.toml")
    problem = str(OSError(number, os.strerror(number), path))
    assert by_hand in with_remedy(problem) and "sandbox" not in with_remedy(problem)
    monkeypatch.setenv("SYSTEMD_EXEC_PID", str(os.getpid()))
    assert in_service in with_remedy(problem)
    assert with_remedy(with_remedy(problem)) == with_remedy(problem)


def test_the_service_names_remedies_in_its_status_and_tries_the_port_again(install, make_agent, cell):
    def hook(name, more=""):
        script = "echo $0 hunter2: Read-only file system >&2; sleep 5 & exit 7"
        return (
            f'[sinks.{name}]\ntype = "command"\ncommand = ["/bin/sh", "-c", "{script}", "{name}"]\n{more}\n'
        )

    with socket.create_server(("127.0.0.1", 0)) as taken, tempfile.TemporaryDirectory(dir="/tmp") as hidden:
        more = hook("quiet") + hook("loud", "show_output = true")
        more += f'[sinks.bad]\ntype = "jsonl"\npath = "{hidden}"\n[web]\nport = {taken.getsockname()[1]}'
        agent = make_agent(config(more=more), prepare=AS_SERVICE)
        install(agent.config)
        append(agent.start().folder / "a.in", cell.learning() + cell.readings("X"))
        wait_for(lambda: str(agent.status()["health"]["warnings"]).count("status 7") == 2)
        shown = agent.cli("status").stdout
        assert f"cannot listen on 127.0.0.1:{taken.getsockname()[1]}" in shown
        for words in ("PrivateTmp", "ss -ltnp", "ReadWritePaths=FOLDER", "path of a file", "loud hunter2"):
            assert words in shown and words in agent.log_path.read_text()
        assert "quiet hunter2" not in shown + agent.log_path.read_text()
    agent.wait_for_log("status page")
    agent.wait_for_status(lambda status: "cannot listen" not in str(status))


def test_a_command_finds_the_credential_that_the_unit_loads(install, tmp_path, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    (tmp_path / "word").write_text("hunter2\n")
    install("/nonexistent.toml", f"LoadCredential=mqtt:{tmp_path}/word")
    with service_credentials():
        assert BrokerSettings(username="u", password_credential="mqtt").read_password() == "hunter2"


def test_a_file_is_synced_before_it_takes_the_place_of_the_old_one(tmp_path, monkeypatch):
    path, link, seen = tmp_path / "a", tmp_path / "link", []
    path.write_text("old")
    path.chmod(0o604)
    link.symlink_to(path)
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(path.read_text()))
    write_file(link, b"new")
    assert seen == ["old", "new"] and link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o604

    def full(_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"full: '{path}'"):
        write_file(path, b"newer")
    assert path.read_text() == "new" and sorted(tmp_path.iterdir()) == [path, link]


@pytest.mark.parametrize(("folder_mode", "mode"), [(0o2750, 0o640), (0o755, 0o644)])
def test_a_file_for_the_service_is_readable_whatever_the_umask(tmp_path, folder_mode, mode):
    tmp_path.chmod(folder_mode)
    before = os.umask(0o077)
    try:
        write_file(tmp_path / "a", b"", for_service=True)
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == mode


def test_a_watched_pattern_starts_where_init_was_run(tmp_path, monkeypatch, cell):
    monkeypatch.chdir(tmp_path)
    Path("etc").mkdir()
    Path("good.csv").write_bytes(as_csv(cell.learning()))
    assert main(["init", "good.csv", "-o", "etc/a.toml", "--watch", "in/*.csv"]) == 0
    assert f'path = "{tmp_path}/in/*.csv"' in Path("etc/a.toml").read_text()
