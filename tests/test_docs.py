"""Holds the manual to the code."""

import json
import re
import runpy
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import jsonschema
import msgspec
import pytest
import tomli

from epagent.cli import main
from epagent.config.reader import load_config
from epagent.config.settings import AgentSettings, AlarmSettings, MonitorSettings, SourceKeys
from epagent.config.web import WebSettings
from epagent.ingest.encoded_values import Hex
from epagent.ingest.format_settings import Frame
from epagent.ingest.settings import Channel, Cut
from epagent.plugin import StationSettings
from epagent_plugins.command.sink import CommandSettings
from epagent_plugins.file.settings import FileSettings
from epagent_plugins.gpio.settings import AlarmLine, GpioSettings, HeartbeatLine, LineKeys
from epagent_plugins.jsonl.sink import JsonLinesSettings
from epagent_plugins.modbus.settings import ModbusSettings
from epagent_plugins.mqtt.settings import BrokerSettings, SinkSettings, SourceSettings
from epagent_plugins.opcua.settings import OpcUaSettings
from epagent_plugins.s7.settings import S7Settings
from epagent_plugins.serial.source import SerialSettings
from tests.support import fake_gpio, free_port, schemas, wait_for
from tests.support.agents import json_lines
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, as_csv, config
from tests.support.plcs.modbus import LibmodbusTcp

ROOT = Path(__file__).parents[1]
READMES = {f"{path.parent.name} plugin": path for path in sorted(ROOT.glob("plugins/*/*/README.md"))}
MANUAL = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = {path.stem: path for path in MANUAL} | READMES
SECTIONS = {
    ("configuration", "[agent]"): AgentSettings,
    ("configuration", "[web]"): WebSettings,
    ("configuration", "[sources.NAME]"): SourceKeys,
    ("configuration", "frame"): Frame,
    ("configuration", "[monitors.NAME]"): MonitorSettings,
    ("configuration", "A table in fields"): Channel,
    ("configuration", "hex"): Hex,
    ("configuration", "cycle"): Cut,
    ("configuration", "alarm"): AlarmSettings,
    ("modbus plugin", "Keys"): ModbusSettings,
    ("opcua plugin", "Keys"): OpcUaSettings,
    ("s7 plugin", "Keys"): S7Settings,
    ("station", "Keys"): StationSettings,
    ("mqtt plugin", "Broker keys"): BrokerSettings,
    ("mqtt plugin", "Source keys"): SourceSettings,
    ("mqtt plugin", "Sink keys"): SinkSettings,
    ("serial plugin", "Keys"): SerialSettings,
    ("file plugin", "Keys"): FileSettings,
    ("gpio plugin", "Keys"): GpioSettings,
    ("gpio plugin", "Every line"): LineKeys,
    ("gpio plugin", "The alarm line"): AlarmLine,
    ("gpio plugin", "The heartbeat line"): HeartbeatLine,
    ("command plugin", "Keys"): CommandSettings,
    ("jsonl plugin", "Keys"): JsonLinesSettings,
}


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if not languages or language in languages]


def section_of(page, heading):
    return re.split(r"\n#+ ", PAGES[page].read_text().partition(f"# {heading}\n")[2])[0]


def commands_in(script):
    return [shlex.split(line.removeprefix("sudo "), comments=True) for line in script.splitlines()]


@pytest.mark.parametrize(("page", "heading"), SECTIONS)
def test_the_reference_has_every_key_with_its_default(page, heading):
    section = section_of(page, heading)
    settings = SECTIONS[page, heading]
    inherited = settings.__base__.__struct_fields__ if settings.__base__ in SECTIONS.values() else ()

    def shown(field):
        default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        if default is None or isinstance(default, msgspec.Struct):
            return ""
        return "required" if field.required else f"`{json.dumps(default, default=str)}`"

    expected = {f.name: shown(f) for f in msgspec.structs.fields(settings) if f.name not in inherited}
    assert dict(re.findall(r"^\| `(\w+)` \| *(.*?) *\|", section, re.MULTILINE)) == expected


def test_the_example_configuration_shows_the_defaults(tmp_path):
    text, path = (ROOT / "config.example.toml").read_text(), tmp_path / "a.toml"
    path.write_text(text)
    plain = load_config(path)
    path.write_text(uncommented := re.sub(r"^# (\w+ = )", r"\1", text, flags=re.MULTILINE))
    assert uncommented != text and load_config(path) == plain


def completed(fragment, path):
    """Writes a whole configuration around a fragment from the manual."""
    if "\npattern = " in fragment:
        pytest.importorskip("re2")
    given = tomli.loads(fragment)
    if "agent" in given and "monitors" in given:
        path.write_text(fragment)
        return path
    if "monitors" not in given:
        path.write_text(config(MQTT_SOURCE) + fragment)
        return path
    source = {"type": "mqtt", "topic": "#"} | given.get("sources", {}).get("arm", {})
    keys = fragment.partition("[sources.arm]\n")[2].partition("\n\n")[0]
    added = "".join(f'{key} = "{source[key]}"\n' for key in ("type", "topic") if f"{key} =" not in keys)
    monitor = fragment[fragment.index("[monitors.") :]
    path.write_text(f'[agent]\nname = "a"\n[sources.arm]\n{added}{keys}\n{monitor}sources = ["arm"]\n')
    return path


@pytest.mark.parametrize("page", [page for page in PAGES if page != "plugins" and blocks(page, "toml")])
def test_every_configuration_is_valid(page, tmp_path):
    for _, fragment in blocks(page, "toml"):
        assert load_config(completed(fragment, tmp_path / "a.toml")).monitors


@pytest.mark.parametrize("folder", [path.parent.name for path in ROOT.glob("plugins/*/*/__init__.py")])
def test_every_plugin_has_a_readme_that_the_reference_links_to(folder):
    page = f"{folder} plugin"
    assert blocks(page, "toml") and page in {documented for documented, _ in SECTIONS}
    assert {"Sample", "Limits", "Troubleshooting"} <= set(re.findall(r"## (.*)", PAGES[page].read_text()))
    assert f"/{folder}/README.md)" in PAGES["configuration"].read_text()


@pytest.mark.parametrize(
    "plugin",
    ["mqtt", "serial", "file", "command", "jsonl", "modbus", "s7"],
)
def test_the_optional_keys_of_a_sample_are_valid(plugin, tmp_path):
    text, count = re.subn(r"^# (\w+ = )", r"\1", sample_of(plugin, {}), flags=re.MULTILINE)
    assert count and load_config(completed(text, tmp_path / "a.toml")).monitors


def sample_of(plugin, swaps):
    """A README's configuration, with this test's ports and paths in place of the plant's."""
    text = blocks(f"{plugin} plugin", "toml")[0][1]
    for old, new in swaps.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def readings_of(plugin):
    return blocks(f"{plugin} plugin", "text")[0][1].encode()


def expect_a_learned_cycle(agent):
    status = agent.wait_for_status(lambda status: status["monitors"]["press"]["cycles"])
    assert status["health"]["refused"] == {}
    (line,) = agent.cli("history", "--json").stdout.splitlines()
    assert json.loads(line)["result"] == "learning"


def test_the_mqtt_sample_runs(broker, make_agent):
    plant = broker.client("epagent/line1/status", "epagent/line1/press/verdict")
    agent = make_agent(sample_of("mqtt", {"1883": broker.port})).start()
    plant.wait_for_status("online")
    plant.publish("plant/press/curve", readings_of("mqtt"))
    assert plant.wait_for_events("/verdict", 1)[0]["cycle"] == "41"
    expect_a_learned_cycle(agent)


def test_the_serial_sample_runs(port, make_agent):
    agent = make_agent(sample_of("serial", {"/dev/ttyUSB0": port.path})).start()
    port.write(readings_of("serial"))
    expect_a_learned_cycle(agent)


def test_the_file_sample_runs(tmp_path, make_agent):
    agent = make_agent(sample_of("file", {"/mnt/press": tmp_path})).start()
    (tmp_path / "41.csv").write_bytes(readings_of("file"))
    expect_a_learned_cycle(agent)


def test_the_gpio_sample_runs(tmp_path, make_agent, cell):
    chip = tmp_path / "chip"
    chip.touch()
    sink = sample_of("gpio", {"/dev/gpiochip0": chip})
    agent = make_agent(config(more=sink), command=(sys.executable, fake_gpio.__file__)).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    wait_for(lambda: (0, 1, 1) in [(step["17"], step["27"], step["22"]) for step in json_lines(chip)])


def test_the_command_sample_runs(tmp_path, make_agent, cell):
    program, notes = tmp_path / "note-alarm", tmp_path / "alarms.txt"
    program.write_text(blocks("command plugin", "python")[0][1])
    program.chmod(0o755)
    sink = sample_of("command", {"/usr/local/bin": tmp_path, "/var/lib/epagent": tmp_path})
    agent = make_agent(config(more=sink)).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X..."))
    wait_for(lambda: notes.exists() and " grasp raised " in notes.read_text())


def test_the_jsonl_sample_runs(tmp_path, make_agent, cell):
    agent = make_agent(config(more=sample_of("jsonl", {"/var/lib/epagent": tmp_path}))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X..."))
    record = tmp_path / "record.jsonl"
    wait_for(lambda: any(line.get("event") == "cleared" for line in json_lines(record)))
    assert {line.get("result") for line in json_lines(record)} >= {"learning", "ok", "alarm"}


def readme_block(heading, language):
    return re.search(f"```{language}\n(.*?)```", section_of("README", heading), re.DOTALL)[1]


@pytest.mark.slow
def test_the_readmes_path_from_mqtt_leads_to_an_alarm(broker, make_agent, cell, monkeypatch):
    """`init` gets the sample as if it had saved it. cli/test_init.py has the listening."""
    agent = make_agent("")
    monkeypatch.chdir(agent.folder), monkeypatch.setenv("EPAGENT_CONFIG", str(agent.config))
    heard = (f"plant/press/force {json.dumps(reading)}\n" for reading in cell.learning())
    Path("epagent-sample.txt").write_text("".join(heard))
    script = readme_block("From MQTT", "sh").replace("192.168.0.5:1883", f"127.0.0.1:{broker.port}")
    init, learn, _, status = commands_in(script.replace("/etc/epagent/config.toml", agent.config.name))
    assert main([*init[1:], "epagent-sample.txt", "--topics", "--force"]) == 0
    assert main(learn[1:]) == 0
    agent.start()
    broker.client("epagent/#").publish("plant/press/force", cell.readings("X"))
    agent.wait_for_status(lambda status: status["monitors"]["cycle"]["state"] == "alarm")
    assert main(status[1:]) == 0


@pytest.mark.slow
def test_the_readmes_path_from_a_plc_leads_to_an_answer_and_a_page(make_agent, cleanup, monkeypatch):
    agent, web_port = make_agent(""), free_port()
    points = {"counter": "u16", "part": "u32", "result": "u16", "done": "u16", "force": "f32[50]"}
    plc = LibmodbusTcp(agent.folder / "plc", points, {"result": 10, "force": 100})
    cleanup.callback(plc.kill)
    plc.start().set(force=[0.2 * sample for sample in range(50)], part=1001, counter=1)
    station = readme_block("From a PLC", "toml").replace('"192.168.0.10"', f'"127.0.0.1"\nport = {plc.port}')
    agent.config.write_text(station)
    monkeypatch.setenv("EPAGENT_CONFIG", str(agent.config))
    tap, _, status = commands_in(readme_block("From a PLC", "sh"))
    assert main(tap[1:]) == 0 and not plc.writes()
    agent.start()
    wait_for(lambda: plc.get("done") == 1)
    assert plc.get("result") == 4 and main(status[1:]) == 0

    web = readme_block("Turn on the operator's page", "toml")
    (agent.folder / "web-password").write_text("for this test\n")
    agent.config.write_text(station + web.replace('"0.0.0.0"', f'"127.0.0.1"\nport = {web_port}'))
    assert main(["reload"]) == 0
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert "Sign in" in opener.open(f"http://127.0.0.1:{web_port}/").read().decode()


RECIPES = blocks("adapters", "toml", "text", "topics", "hex")


@pytest.mark.parametrize(("recipe", "sample"), list(zip(RECIPES[::2], RECIPES[1::2], strict=True)))
def test_every_recipe_makes_a_cycle_of_its_readings(recipe, sample, tmp_path, capfd):
    (tmp_path / "sample").write_bytes(bytes.fromhex(sample[1]) if sample[0] == "hex" else sample[1].encode())
    arguments = ["tap", "-c", str(completed(recipe[1], tmp_path / "a.toml")), str(tmp_path / "sample")]
    assert main(arguments + ["--topics"] * (sample[0] == "topics")) == 0
    assert re.findall(r"^[A-Z]+", capfd.readouterr().out, re.MULTILINE) == ["CYCLE"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page not in ("station", "api") and blocks(page, "sh")]
)
def test_every_command_runs(page, mosquitto, make_agent, cell, monkeypatch):
    """The station's need a PLC, and are in test_station_page.py. The API's are in web/test_api.py."""
    agent = make_agent(config(port=mosquitto.port, more=MQTT_SINK + "commands = true"))
    tested_above = [readme_block(heading, "sh") for heading in ("From MQTT", "From a PLC")]
    commands = commands_in("".join(text for _, text in blocks(page, "sh") if text not in tested_above))
    if any(words[0] in ("epagent", "mosquitto_pub") for words in commands):
        append(agent.start().folder / "a.in", cell.learning() + cell.readings("h"))
        agent.events(LEARN + 1)
        agent.wait_for_status(lambda status: status["health"]["sinks"]["plant"]["up"])
    for name in ("good.csv", "today.csv"):
        (agent.folder / name).write_bytes(as_csv(cell.readings("." * 20)))
    (agent.folder / "bad.csv").write_bytes(as_csv(cell.readings("XXX")))
    labelled = cell.readings("." * 20, result="OK") + cell.readings("X", result="collision")
    (agent.folder / "labelled.csv").write_bytes(as_csv(labelled))
    (agent.folder / "results.csv").write_text("part,result\n3,OK\n")
    monkeypatch.chdir(agent.folder), monkeypatch.setenv("EPAGENT_CONFIG", str(agent.config))
    for program, *words in commands:
        if program == "epagent":
            assert main([word.replace("/etc/epagent/", "") for word in words]) == 0, words
        elif program == "mosquitto_pub":
            before = len(agent.log("command"))
            subprocess.run([program, "-h", "127.0.0.1", "-p", str(mosquitto.port), *words], check=True)
            assert wait_for(lambda: agent.log("command")[before:])[0]["ok"]  # noqa: B023
        elif program in ("openssl", "chmod"):
            subprocess.run([program, *words], check=True, capture_output=True)
        elif program == "make":
            subprocess.run(["make", "--dry-run", "-C", ROOT, *words], check=True, capture_output=True)
        elif program not in ("systemctl", "journalctl"):  # tests/test_install.py runs the installer
            assert program.endswith("systemd/install.sh") and not words


# Each systemd command that the manual may give, and the line of the unit that it relies on.
SYSTEMD_COMMANDS = {
    "systemctl enable --now": "WantedBy=",
    "systemctl reload": "ExecReload=",
    "systemctl edit": "[Service]",
    "journalctl -u": "[Service]",
}


def test_the_unit_supports_every_systemd_command():
    """Only the system test has a live systemd to run them on."""
    manual = "".join(path.read_text() for path in PAGES.values())
    lines = set(re.findall(r"\b(?:systemctl|journalctl) (?!mask )[^`\n]+", manual))
    assert lines
    for line in lines:
        command, _, name = line.rpartition(" ")
        assert command in SYSTEMD_COMMANDS, line
        assert f"\n{SYSTEMD_COMMANDS[command]}" in (ROOT / f"systemd/{name}.service").read_text(), line


def test_the_library_example_runs():
    ((_, code),), names = blocks("method", "python"), {}
    exec(code, names)
    assert names["verdict"].reason.startswith("force is")


def test_the_example_driver_conforms(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/example-driver")
    runpy.run_path(ROOT / "docs/example-driver/test_tags.py")["test_it_conforms"]()


def test_the_plugin_page_shows_the_examples_as_they_are():
    files = [
        ROOT / "docs/example-plugin/epagent_udp.py",
        ROOT / "docs/example-plugin/pyproject.toml",
    ]
    assert [text for _, text in blocks("plugins")] == [file.read_text() for file in files]


def test_the_sample_payload_fits_its_schema():
    jsonschema.validate(json.loads(blocks("mqtt", "json")[0][1]), schemas.schema("verdict"))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)", PAGES[page].read_text()):
        target = PAGES[page].parent / link if link else PAGES[page]
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/(.*?)\)", section_of("README", "Manual"))
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("docs/*.md"))


def test_the_architecture_has_the_layers_that_the_linter_holds():
    contract, *_ = tomli.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    rows = re.findall(r"^\| (`.*?`) \|", section_of("architecture", "Layout"), re.MULTILINE)
    assert [row.replace("`", "").replace(",", " |") for row in rows] == contract["layers"]


def paths_in(text):
    """The files and folders that the text names. A path starts from the package, or else from the root."""
    package = ROOT / "agent/epagent"
    names = re.findall(r"`([\w.-]+/[\w./-]*|\w+\.(?:py|c|toml|md))`", text)
    return [package / name if (package / name).exists() else ROOT / name for name in names]


def test_the_architecture_names_only_files_that_exist():
    paths = paths_in(PAGES["architecture"].read_text())
    assert paths and [path for path in paths if not path.exists()] == []


@pytest.mark.parametrize("heading", ["Add a check", "Add a command", "Add a format", "Add a plugin"])
def test_the_names_in_a_how_to_are_in_the_files_that_it_gives(heading):
    section = section_of("architecture", heading)
    files = [file for path in paths_in(section) for file in (path.glob("*.py") if path.is_dir() else [path])]
    words = {word for file in files for word in re.findall(r"\w+", file.read_text())}
    names = set(re.findall(r"`(\w+)`", section))
    assert names and names - words == set()


@pytest.mark.parametrize(("recipe", "sample"), list(zip(RECIPES[::2], RECIPES[1::2], strict=True)))
def test_every_adapter_recipe_can_be_measured(recipe, sample, tmp_path, capfd):
    (tmp_path / "sample").write_bytes(bytes.fromhex(sample[1]) if sample[0] == "hex" else sample[1].encode())
    path = completed(recipe[1], tmp_path / "a.toml")
    ((name, monitor),) = load_config(path).monitors.items()
    limit = f'name = "a"\ntype = "max"\nsensor = "{monitor.sensors[0]}"\nhigh = -1e9'
    path.write_text(f"{path.read_text()}\n[[monitors.{name}.limits]]\n{limit}\n")
    arguments = ["replay", "--json", "-c", str(path), str(tmp_path / "sample")]
    assert main(arguments + ["--topics"] * (sample[0] == "topics")) == 0
    verdict = json.loads(capfd.readouterr().out.splitlines()[0])
    assert verdict["deviation"]["check"] == "limit" and verdict["measured"]["a"] > -1e9
