"""Random histories of a real log, against a list of the lines that were written."""

import os
import random
import shutil

import pytest

from tests.plugins.watch import Watch
from tests.support.cell import append

SEEDS = range(int(os.environ.get("EPAGENT_FILE_SEEDS", "20")))
HEADER = b"v,check\n"


class Plant:
    """Each line has its own number, and each write its own second."""

    def __init__(self, folder, seed, pattern="a.csv"):
        self.random, self.log = random.Random(seed), folder / "a.csv"
        self.written, self.delivered, self.excused, self.history = [], [], set(), []
        self.rest, self.clock = b"", 10**9
        self.write(self.log, HEADER)
        self.watch = Watch(folder / pattern)
        self.watch.scan()

    def lines(self, count):
        numbers = range(10**6 + len(self.written), 10**6 + len(self.written) + count)
        self.written += numbers
        return b"".join(b"%d,%d\n" % (number, number) for number in numbers)

    def some(self):
        return self.lines(self.random.choice([1, 1, 2, 5, 30, 400]))

    def tick(self, path):
        self.clock += 1
        os.utime(path, (self.clock, self.clock))

    def write(self, path, data, at=None):
        if at is None:
            append(path, data)
        else:
            with path.open("r+b") as file:
                file.seek(at)
                file.write(data)
        self.tick(path)

    def scan(self, *, may_lose=False):
        before = self.watch.refusals.count("lost")
        self.delivered += self.watch.scan() + self.watch.scan()
        reported = self.watch.refusals.count("lost") > before
        assert len(self.delivered) == len(set(self.delivered)), self.history
        assert set(self.delivered) <= set(self.written), self.history
        missing = set(self.written[: -1 if self.rest else None]) - set(self.delivered) - self.excused
        assert not missing or (may_lose and reported), self.history
        assert may_lose or not reported, self.history
        self.excused |= missing

    def do(self, action):
        self.history.append(action.__name__)
        action()

    def grow(self):
        self.write(self.log, self.rest + self.some())
        self.rest = b""

    def half_a_line(self):
        self.grow()
        line, cut = self.lines(1), self.random.randrange(1, 7)
        self.write(self.log, line[:cut])
        self.rest = line[cut:]

    def restart(self):
        self.watch.restart()

    def _make_room(self):
        self.grow()
        for number in range(len(list(self.log.parent.iterdir())) - 1, 0, -1):
            self.log.with_suffix(f".csv.{number}").rename(self.log.with_suffix(f".csv.{number + 1}"))
        return self.log.with_suffix(".csv.1")

    def rotate(self):
        self.log.rename(self._make_room())
        self.write(self.log, HEADER)

    def rotate_with_late_lines(self):
        self.rotate()
        self.scan()
        self.write(self.log.with_suffix(".csv.1"), self.some())
        self.scan()

    def copy_and_truncate(self):
        self.tick(shutil.copyfile(self.log, self._make_room()))
        self.log.write_bytes(HEADER * self.random.randrange(2))
        self.tick(self.log)

    def _with_unread_lines(self):
        self.grow()
        self.grow()
        self.scan()
        self.grow()
        if self.random.random() < 0.5:
            self.restart()

    def replace(self):
        self._with_unread_lines()
        if self.random.random() < 0.5:
            self.log.unlink()
        self.log.write_bytes(HEADER + self.some())
        self.tick(self.log)
        self.scan(may_lose=True)

    def power_cut(self):
        self.write(self.log, self.rest + self.lines(20))
        self.rest = b""
        self.scan()
        os.truncate(self.log, self.log.stat().st_size - 16 * self.random.randrange(1, 10))
        self.tick(self.log)
        if self.random.random() < 0.5:
            self.grow()
        self.restart()
        self.scan(may_lose=True)

    def overwrite_an_end_mark(self):
        self.grow()
        self.grow()
        mark = self.random.choice([b"//END\n", b"//END"])
        self.write(self.log, mark)
        self.scan()
        if self.random.random() < 0.5:
            self.restart()
        self.write(self.log, self.some(), at=self.log.stat().st_size - len(mark))
        self.scan()


@pytest.mark.parametrize("seed", SEEDS)
def test_each_line_of_a_log_is_delivered_once_or_reported_lost(tmp_path, seed):
    plant = Plant(tmp_path, seed, pattern="a*" if seed % 4 == 0 else "a.csv")
    actions = [plant.grow, plant.scan, plant.half_a_line, plant.restart] * 2 + [
        plant.rotate,
        plant.rotate_with_late_lines,
        plant.copy_and_truncate,
        plant.replace,
        plant.power_cut,
        plant.overwrite_an_end_mark,
    ]
    for _ in range(30):
        plant.do(plant.random.choice(actions))
    plant.do(plant.grow)
    plant.scan()


@pytest.mark.parametrize("seed", SEEDS)
def test_each_record_of_a_ring_is_delivered_once_and_in_order_or_reported_lost(tmp_path, seed):
    plant = Plant(tmp_path, seed)
    size = plant.random.choice([20, 100, 3000])

    def record(count):
        plant.history.append(count)
        for _ in range(count):
            at = len(HEADER) + 16 * (len(plant.written) % size)
            plant.write(plant.log, plant.lines(1), at)

    record(size - 3)
    plant.scan()
    for _ in range(30):
        is_down = plant.random.random() < 0.15
        if is_down or plant.random.random() < 0.2:
            plant.do(plant.restart)
        if not is_down:
            plant.scan()
        record(plant.random.randrange(1, 9))
        plant.scan(may_lose=is_down or bool(plant.watch.reader.problem))
    assert plant.delivered == sorted(plant.delivered)
    assert len(plant.excused) < (len(plant.written) - size) / 2
