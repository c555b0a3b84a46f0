"""A number in a PLC's buffer that means "no value" is not a measurement."""

from tests.support.line import PRESS, stroke


def test_a_short_gap_is_filled_and_a_long_one_is_invalid(make_line):
    line = make_line(monitors=PRESS + "fields.force.no_value = 3.4e38\n").start().learn()

    def run(gap):
        force = stroke(line.number + 1)
        force[3 : 3 + gap] = [3.4028234e38] * gap
        return line.run(force=force)

    assert run(1) + run(4) == ".?" and "force lacks 4" in line.reason()
