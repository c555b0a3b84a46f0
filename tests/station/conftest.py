import pytest

from tests.support.line import COUNTER, PRESS, Line, config, source_table
from tests.support.plcs import counterpart


@pytest.fixture
def make_plc(tmp_path, cleanup):
    def make(points, kind="LibmodbusTcp", name="plc", **options):
        (tmp_path / name).mkdir()
        plc = counterpart(kind)(tmp_path / name, points, **options)
        cleanup.callback(plc.kill)
        return plc

    return make


@pytest.fixture
def make_line(make_plc, make_agent):
    """`read` and `write` add points to the handshake's, and other keywords are the source's keys."""

    def make(points=COUNTER, *, read=None, write=None, monitors=PRESS, kind="LibmodbusTcp", **keys):
        read, write = points[0] | (read or {}), points[1] | (write or {})
        plc = make_plc(read | write, kind)
        return Line(plc, make_agent(config(source_table(plc, read, write, **keys), monitors)))

    return make
