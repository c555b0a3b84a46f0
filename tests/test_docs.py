"""Holds the manual to the code."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import jsonschema
import msgspec
import pytest
import tomli

from epagent.cli import main
from epagent.config.reader import load_config
from epagent.config.settings import AgentSettings, AlarmSettings, MonitorSettings, SourceKeys, WebSettings
from epagent.ingest.settings import Channel, Cut, Frame
from epagent_plugins.command.sink import CommandSettings
from epagent_plugins.file.settings import FileSettings
from epagent_plugins.gpio.sink import AlarmLine, GpioSettings
from epagent_plugins.jsonl.sink import JsonLinesSettings
from epagent_plugins.mqtt.settings import BrokerSettings, SinkSettings, SourceSettings
from epagent_plugins.serial.source import SerialSettings
from tests.support import schemas, wait_for
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, as_csv, config

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SECTIONS = {
    "[agent]": AgentSettings,
    "[web]": WebSettings,
    "[sources.NAME]": SourceKeys,
    "frame": Frame,
    "[mqtt]": BrokerSettings,
    "An MQTT source": SourceSettings,
    "A serial source": SerialSettings,
    "A file source": FileSettings,
    "[monitors.NAME]": MonitorSettings,
    "A table in fields": Channel,
    "cycle": Cut,
    "alarm": AlarmSettings,
    "An MQTT sink": SinkSettings,
    "A GPIO sink": GpioSettings,
    "The alarm line": AlarmLine,
    "A command sink": CommandSettings,
    "A JSON Lines sink": JsonLinesSettings,
}


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if not languages or language in languages]


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_has_every_key_with_its_default(heading):
    section = re.split(r"\n#+ ", PAGES["configuration"].read_text().partition(f"# {heading}\n")[2])[0]
    inherited = BrokerSettings.__struct_fields__ if heading.startswith("An MQTT") else ()

    def shown(field):
        default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        if default is None or isinstance(default, msgspec.Struct):
            return ""
        return "required" if field.required else f"`{json.dumps(default, default=str)}`"

    expected = {
        f.name: shown(f) for f in msgspec.structs.fields(SECTIONS[heading]) if f.name not in inherited
    }
    assert dict(re.findall(r"^\| `(\w+)` \| *(.*?) *\|", section, re.MULTILINE)) == expected


def test_the_example_configuration_shows_the_defaults(tmp_path):
    text, path = (ROOT / "config.example.toml").read_text(), tmp_path / "a.toml"
    path.write_text(text)
    plain = load_config(path)
    path.write_text(uncommented := re.sub(r"^# (\w+ = )", r"\1", text, flags=re.MULTILINE))
    assert uncommented != text and load_config(path) == plain


def completed(fragment, path):
    """Writes a whole configuration around a fragment from the manual."""
    given = tomli.loads(fragment)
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


RECIPES = blocks("adapters", "toml", "text", "topics", "hex")


@pytest.mark.parametrize(("recipe", "sample"), list(zip(RECIPES[::2], RECIPES[1::2], strict=True)))
def test_every_recipe_makes_a_cycle_of_its_readings(recipe, sample, tmp_path, capfd):
    (tmp_path / "sample").write_bytes(bytes.fromhex(sample[1]) if sample[0] == "hex" else sample[1].encode())
    arguments = ["tap", "-c", str(completed(recipe[1], tmp_path / "a.toml")), str(tmp_path / "sample")]
    assert main(arguments + ["--topics"] * (sample[0] == "topics")) == 0
    assert re.findall(r"^[A-Z]+", capfd.readouterr().out, re.MULTILINE) == ["CYCLE"]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_every_command_runs(page, mosquitto, make_agent, cell, monkeypatch):
    agent = make_agent(config(port=mosquitto.port, more=MQTT_SINK + "commands = true"))
    commands = [
        shlex.split(line.removeprefix("sudo "), comments=True)
        for _, text in blocks(page, "sh")
        for line in text.splitlines()
    ]
    if any(words[0] in ("epagent", "mosquitto_pub") for words in commands):
        append(agent.start().folder / "a.in", cell.learning() + cell.readings("h"))
        agent.events(LEARN + 1)
        agent.wait_for_status(lambda status: status["health"]["sinks"]["plant"]["up"])
    for name in ("good.csv", "today.csv"):
        (agent.folder / name).write_bytes(as_csv(cell.readings("." * 20)))
    monkeypatch.chdir(agent.folder), monkeypatch.setenv("EPAGENT_CONFIG", str(agent.config))
    for program, *words in commands:
        if program == "epagent":
            assert main([word.replace("/etc/epagent/", "") for word in words]) == 0, words
        elif program == "mosquitto_pub":
            before = len(agent.log("command"))
            subprocess.run([program, "-h", "127.0.0.1", "-p", str(mosquitto.port), *words], check=True)
            assert wait_for(lambda: agent.log("command")[before:])[0]["ok"]  # noqa: B023
        elif program == "make":
            subprocess.run(["make", "--dry-run", "-C", ROOT, *words], check=True, capture_output=True)
        elif program in ("systemctl", "journalctl"):
            usage = subprocess.check_output(
                [shutil.which(program) or pytest.skip("no systemd"), "--help"], text=True
            )
            assert all(word in usage for word in words if word != "epagent")
        else:  # tests/test_install.py runs it
            assert program.endswith("systemd/install.sh") and not words


def test_the_library_example_runs():
    ((_, code),), names = blocks("method", "python"), {}
    exec(code, names)
    assert names["verdict"].reason.startswith("force is")


def test_the_plugin_page_shows_the_example_as_it_is():
    files = (
        ROOT / "docs/example-plugin" / name for name in ("epagent_udp.py", "pyproject.toml", "test_udp.py")
    )
    assert [text for _, text in blocks("plugins")] == [file.read_text() for file in files]


def test_the_sample_payload_fits_its_schema():
    jsonschema.validate(json.loads(blocks("mqtt", "json")[0][1]), schemas.schema("verdict"))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", PAGES[page].read_text())
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []
