"""The ways to tell where one cycle ends and the next begins."""

from epagent.ingest.account import Survive, reraise
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.cutters.numbered import ById, ByIndex
from epagent.ingest.cycles.cutters.paced import ByCount, ByGap
from epagent.ingest.cycles.cutters.signals import ByGate, ByTrigger
from epagent.ingest.cycles.cutters.whole import ByMessage
from epagent.ingest.cycles.progress import Saved
from epagent.ingest.message import Refuse
from epagent.ingest.settings import Layout


def make_assembler(
    layout: Layout, refuse: Refuse, saved: Saved | None = None, survive: Survive = reraise
) -> Assembler:
    kinds: dict[str, type[Assembler]] = {
        "id": ById,
        "count": ByCount if layout.cycle.index is None else ByIndex,
        "message": ByMessage,
        "gate": ByGate,
        "trigger": ByTrigger,
        "gap": ByGap,
    }
    return kinds[layout.cycle.by](layout, refuse, saved, survive)
