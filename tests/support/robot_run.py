"""Real robot cycles (UCI Robot Execution Failures, LP1) through the daemon to an MQTT subscriber."""

import csv
import re

from tests.support.cell import append, as_lines

SOURCES = {
    "serial": 'type = "serial"\nport = "{port}"\nbaud = 115200\nformat = "json"',
    "file": 'type = "file"\npath = "incoming/*.csv"\nformat = "csv"',
}


class RobotRun:
    def __init__(self, data, way, broker, port, make_agent, **options):
        self._way, self._port = way, port
        self._lines = (data / "robot/lp1.csv").read_bytes().splitlines(keepends=True)
        rows = list(csv.DictReader(line.decode() for line in self._lines))
        self._good = {row["cycle"]: row.pop("label") == "normal" for row in rows}
        self._readings = [{key: int(value) for key, value in row.items()} for row in rows]
        config = (data / "../examples/robot.toml").read_text().replace("port = 1883", f"port = {broker.port}")
        if way in SOURCES:
            config = re.sub(
                r'type = "mqtt"\ntopic = .*\nformat = .*', SOURCES[way].format(port=port.path), config
            )
        self.agent = make_agent(config, **options)
        (self.agent.folder / "incoming").mkdir()
        self.plant = broker.client("epagent/cell7/#")

    def send(self, start=0, end=None):
        if self._way == "mqtt":
            self.plant.publish("plant/arm/ft", self._readings[start:end])
        elif self._way == "serial":
            self._port.write(as_lines(self._readings[start:end]))
        else:
            append(
                self.agent.folder / "incoming/lp1.csv",
                b"".join(self._lines[start and start + 1 : end and end + 1]),
            )

    def check(self):
        verdicts = self.plant.wait_for_events("/grasp/verdict", 88)
        assert [verdict["cycle"] for verdict in verdicts] == list(self._good)
        assert [verdict["result"] for verdict in verdicts[:13]] == ["learning"] * 13
        assert [v["result"] for v in verdicts if not self._good[v["cycle"]]] == ["alarm"] * 67
        assert [v["result"] for v in verdicts[13:] if self._good[v["cycle"]]].count("ok") >= 7
        return verdicts
