import itertools
import re
import subprocess
import urllib.request

import pytest

from tests.support.agents import EPAGENT, epagent


def test_the_demo_shows_a_collision_alarm_and_ends_by_itself(tmp_path):
    shown = epagent("demo", cwd=tmp_path).stdout
    assert re.findall(r"cycle \d+: (\w+)", shown) == ["ok"] * 3 + ["alarm"] + ["ok"] * 3
    assert re.search(r"ALARM raised: Fz is \d+ below normal at samples 6-9", shown)
    assert "The status page is at http://127.0.0.1:" in shown
    assert "Fz is " in (tmp_path / "demo-report.html").read_text()


@pytest.mark.parametrize("flags", [[], pytest.param(["--station"], marks=pytest.mark.slow)])
def test_the_demo_can_be_kept_running_and_stops_its_processes(flags, tmp_path):
    command, opener = (
        [*EPAGENT, "demo", "--keep", *flags],
        urllib.request.build_opener(urllib.request.ProxyHandler({})),
    )
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            shown = "".join(itertools.takewhile(lambda line: " 48: " not in line, demo.stdout))
            page = re.search(r"http://\S+", shown)[0]
            assert b"Control chart" in opener.open(page).read()
        finally:
            demo.terminate()
    with pytest.raises(OSError, match="refused"):
        opener.open(page)


def test_the_press_passes_good_parts_and_rejects_two_with_their_reasons(tmp_path):
    done = epagent("demo", "--station", cwd=tmp_path)
    answers = re.findall(r"part \d+: (\w+) +result (\d), score \S+ \d+ ms from trigger", done.stdout)
    good, bad = ("passed", "1"), ("REJECTED", "2")
    assert answers == [good, good, bad, good, good, bad, good] and not done.stderr
    burr, loose_pin = re.findall(r"REJECTED.*\n +(.*)", done.stdout)
    assert re.match(r"force is [\d.]+ .*above normal", burr)
    assert re.match(r'limit "grip": force is [\d.]+ kN \(travel at 15 mm\), below 4 kN', loose_pin)
    assert "below 4 kN" in (tmp_path / "demo-report.html").read_text()
