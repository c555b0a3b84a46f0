import pytest

from epagent.config.reader import ConfigError, load_config
from tests.support.agents import epagent
from tests.support.cell import MQTT_SINK, MQTT_SOURCE, config

VALID = config(MQTT_SOURCE, more=MQTT_SINK)


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "a.toml")

    return load


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples =", "sampels =", "monitors.grasp: unknown key 'sampels'; did you mean 'samples'?"),
        ("index =", "indx =", "monitors.grasp.cycle: unknown key 'indx'; did you mean 'index'?"),
        ("topic =", "topik =", "sources.arm: unknown key 'topik'; did you mean 'topic'?"),
        ("port =", "prot =", "mqtt: unknown key 'prot'; did you mean 'port'?"),
        ("[sinks.plant]", "[sink.plant]", "unknown key 'sink'; did you mean 'sinks'?"),
        ("learn =", "zzz =", "unknown key 'zzz'; the nearest is"),
        ('"jsonl"', '"json"', "sinks.log.type: no plugin 'json' is installed; did you mean 'jsonl'?"),
        ('type = "jsonl"', "", "sinks.log: `type` is missing"),
        ('by = "id"', 'by = "ID"', "cycle.by: 'ID' is not a choice; did you mean 'id'?"),
        ("1883", '"1883"', "mqtt.port: expected a whole number, got text in quotes"),
        ("1883", "70000", "mqtt.port: expected a whole number <= 65535"),
        ("learn = 13", "learn = 2", "monitors.grasp.learn: expected a whole number >= 5"),
        ('name = "cell7"', "", "agent: `name` is missing"),
        ('"cell7"', '"cell/#"', "'cell/#' cannot be a name"),
        ("[monitors.grasp]", '[monitors."a+b"]', "'a+b' cannot be a name"),
        ('["arm"]', '["arn"]', "no source 'arn'; did you mean 'arm'?"),
        ('"Fy"', '"Fx"', "`sensors` lists 'Fx' twice"),
        ('field = "cycle", ', "", 'by = "id" needs `field`'),
        ("samples = 15", "", "give `samples`"),
        ("plant/arm/ft", "plant/#/ft", "topic filter"),
        ("[sinks.plant]", '[sources.b]\ntopic = "b"', "sources.b: no monitor lists it"),
        ("learn = 13", 'checks_off = ["spikes"]', "did you mean 'spike'?"),
        ("learn = 13", "alarm = { confirm = [3, 2] }", "1 <= k <= n"),
        ("learn = 13", "stale_after = nan", "stale_after: expected a number"),
        ("learn = 13", 'fields = { Fq = "a" }', "`fields` has 'Fq'"),
        ("learn = 13", "fields = { Fx = { scal = 2 } }", "fields.Fx: unknown key 'scal'"),
        ("learn = 13", 'machine = "$topic[a]"', "a level such as $topic[2]"),
        ('"plant/arm/ft"', '"a"\nencoding = "hex"', "unknown encoding 'hex'"),
        (
            '"plant/arm/ft"',
            '"a"\nformat = "binary"\nframe = { fields = ["a:int"] }',
            "'a:int' should be like",
        ),
        (
            '"jsonl"\npath = "events.jsonl"',
            '"gpio"\nready = { line = 1 }\nmonitors = ["grip"]',
            "no monitor 'grip'",
        ),
        ("learn = 13", "learn = ", "not valid TOML: Invalid value (at line 20"),
        ('"cell7"', "\u201ccell7\u201d", "use straight quotes"),
        ('"state"', '"C:\\Users"', "single quotes"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    assert old in VALID
    with pytest.raises(ConfigError) as error:
        load(VALID.replace(old, new, 1))
    assert message in str(error.value)
    assert "a.toml: " in str(error.value)


def test_all_mistakes_are_named_at_once(load):
    with pytest.raises(ConfigError, match=r"(?s)nmae.*topik.*lern"):
        load(VALID.replace("name", "nmae").replace("topic", "topik").replace("learn", "lern"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_by_notepad_reads_like_a_clean_one(load, encoding):
    text = VALID.replace('"Fx"', '"L\xe4nge"')
    assert load(text.replace("\n", "\r\n").encode(encoding)) == load(text)


def test_paths_start_from_the_files_folder_and_a_table_overrides_the_shared_one(load, tmp_path):
    loaded = load(VALID + "port = 2000")
    assert (loaded.state_dir, loaded.sinks["log"].settings.path) == (
        tmp_path / "state",
        tmp_path / "events.jsonl",
    )
    assert (loaded.sources["arm"].settings.port, loaded.sinks["plant"].settings.port) == (1883, 2000)


@pytest.mark.parametrize("line", ['password = "hunter2"', 'password = "hunter2', "password = ['hunter2']"])
def test_no_message_shows_a_password(load, line):
    assert "hunter2" not in repr(load(config(MQTT_SOURCE, mqtt='username = "u"\npassword = "hunter2"')))
    with pytest.raises(ConfigError) as error:
        load(config(MQTT_SOURCE, mqtt=line))
    assert "hunter2" not in str(error.value)


def test_check_touches_nothing_and_its_status_tells(tmp_path):
    path = tmp_path / "a.toml"
    assert "cannot be read" in epagent("check", "-c", path, status=2).stderr
    path.write_text(VALID)
    assert "is valid: 1 source, 1 monitor, 2 sinks" in epagent("check", "-c", path).stdout
    path.write_text(VALID.replace("learn", "lern"))
    assert "did you mean 'learn'?" in epagent("check", "-c", path, status=2).stderr
    assert list(tmp_path.iterdir()) == [path]
