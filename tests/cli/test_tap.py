import subprocess

from tests.support.cell import MQTT_SOURCE, as_csv, config


def test_tap_shows_each_step_for_a_file(make_agent, cell, tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(cell.readings("..")[:20]) + b"oops\x1b[2J\n")
    shown = make_agent(config()).cli("tap", tmp_path / "a.csv").stdout
    for expected in [
        "received " + f"{tmp_path}/a.csv: b'cycle,sample,Fx",
        "parsed   grasp: cycle=1 index=0 Fx=",
        "CYCLE    grasp: cycle 1: 15 samples x 6 sensors",
        "REFUSED  noise: ",
        "INVALID  grasp: cycle 2: Fx lacks 10 of 15 samples",
    ]:
        assert expected in shown
    assert "\x1b" not in shown


def test_tap_calls_a_machines_monitor_what_the_daemon_calls_it(make_agent, cell, tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(cell.readings(".", arm="left #2")))
    shown = make_agent(config(monitor='machine = "arm"')).cli("tap", tmp_path / "a.csv").stdout
    assert "CYCLE    grasp:left%20%232: cycle 1" in shown


def test_tap_listens_beside_the_daemon_and_takes_nothing_from_it(broker, make_agent, cell):
    agent = make_agent(config(MQTT_SOURCE + '\nclient_id = "fixed"', port=broker.port)).start()
    command = [*agent.command, "tap", "-c", agent.config, "--cycles", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as tap:
        assert "listening to arm" in tap.stderr.readline()
        broker.client().publish("plant/arm/ft", cell.readings(".."))
        assert tap.stdout.read().count("CYCLE") == 2
    assert tap.returncode == 0 and len(agent.events(2)) == 2
    assert agent.status()["health"]["sources"]["arm"]["restarts"] == 0


def test_tap_names_a_source_that_cannot_start(make_agent):
    assert (
        "does not exist"
        in make_agent(config('type = "serial"\nport = "/nonexistent"')).cli("tap", status=1).stderr
    )
