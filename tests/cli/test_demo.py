import re

from tests.support.agents import epagent


def test_the_demo_shows_a_collision_alarm_and_ends_by_itself(tmp_path):
    shown = epagent("demo", cwd=tmp_path).stdout
    assert re.findall(r"cycle \d+: (\w+)", shown) == ["ok"] * 3 + ["alarm"] + ["ok"] * 3
    assert re.search(r"ALARM raised: Fz is \d+ below normal at samples 6-9", shown)
