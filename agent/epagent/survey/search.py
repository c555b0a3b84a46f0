"""Compares the ways to read a sample, and returns the one that fits or asks the user to choose."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from epagent.ingest import capacity
from epagent.ingest.formats.framing import LineFramer, StreamState, decode_file, terminator_of
from epagent.ingest.message import Message, ignore_refusal
from epagent.ingest.paths import spellings
from epagent.ingest.typed_rows import as_csv
from epagent.ingest.values import looks_numeric
from epagent.survey import field_names, roles, sanity_checks
from epagent.survey.cuts import CutFinder, ProposedCut
from epagent.survey.forms.formats import sheets_of
from epagent.survey.proposal import Hints, Proposal, Undecided
from epagent.survey.sheet import Column, Sheet
from epagent.survey.trial import Candidate, DoesNotFit, try_out
from epagent.wording import nearest

_CLEAR_SHAPE = 0.5
_NEARLY = 0.85  # of the best likeness
_MOST_TRIALS = 8
_HEADER = re.compile(r'[#" ]*[^\W\d][^,;\t|\0]*+([,;\t|][^,;\t|\0]*+)++|\w+')
_NO_CUT = (
    "nothing in it shows where a cycle ends: no cycle number, sample number, gate or pause. "
    "Give --samples, or name such a field with --cycle, or give a folder with a file for each cycle"
)


def survey(messages: Sequence[Message], hints: Hints | None = None) -> Proposal:
    """Finds how to read the sample. Raises Undecided if no way fits, or several do."""
    hints = hints or Hints()
    problems: list[str] = []
    # Proposals come from the text of a sample. Each is then tried on the sample as it is.
    texts = [structs.replace(message, data=as_csv(message.data)) for message in messages]
    framing = {}
    if messages and (terminator := terminator_of(messages[0].data)):
        framing, texts = {"terminator": terminator}, [_in_lines(text, terminator) for text in texts]
    with np.errstate(all="ignore"):
        for sheet in sheets_of(texts, hints):
            sheet.source = sheet.source | framing
            try:
                sanity_checks.check_units(sheet)
                named = _in_names_of(sheet, hints)
                candidates = list(_candidates(sheet, named))
                if sheet.block and not (named.samples or named.cycle or _fitting(candidates, named)):
                    named = replace(named, samples=sheet.block)
                    candidates = list(_candidates(sheet, named))
                return _decide(candidates, messages, named)
            except DoesNotFit as problem:
                problems.append(str(problem))
    if messages and all(map(_is_only_header, texts)):
        raise Undecided("it has a header, but no rows of numbers below it. Record some cycles first")
    raise Undecided(problems[0] if problems else "it is not CSV, JSON or lines of text with numbers")


def _in_lines(message: Message, terminator: str) -> Message:
    framer = LineFramer(None, (), ignore_refusal, terminator)
    return structs.replace(message, data=framer.lines(StreamState(), message, final=True).encode())


def _is_only_header(message: Message) -> bool:
    """Whether a file holds only names, and perhaps a row of units."""
    lines = decode_file(message.data[: 2**16]).strip().split("\n")
    if len(lines) > 2 or not _HEADER.fullmatch(lines[0].strip()) or message.stream is None:
        return False
    return not any(looks_numeric(word) for line in lines for word in re.split(r"[,;\t|:=]", line))


def _decide(candidates: list[Candidate], messages: Sequence[Message], hints: Hints) -> Proposal:
    """Tries out the candidates that fit. Raises Undecided if several give different cycles."""
    fitting = _fitting(candidates, hints)
    if not fitting:
        raise DoesNotFit(f"--cycle {hints.cycle} does not cut it into cycles" if hints.cycle else _NO_CUT)
    sanity_checks.check_order(fitting[0])
    if not fitting[0].cut.choice:
        sanity_checks.check_count(fitting[0], candidates, hints)
    found: list[tuple[Candidate, Proposal]] = []
    problems: list[DoesNotFit] = []
    for candidate in fitting:
        if len(found) + len(problems) < _MOST_TRIALS and not any(candidate.is_like(c) for c, _ in found):
            try:
                found.append((candidate, try_out(candidate, messages, hints)))
            except DoesNotFit as problem:
                problems.append(problem)
    if not found:
        raise problems[0]
    proposals: list[Proposal] = []
    for candidate, proposal in found:
        proposal.warnings += sanity_checks.bad_cycle_warnings(candidate)
        if not any(
            proposal.flags == other.flags or _have_same_cycles(proposal, other) for other in proposals
        ):
            proposals.append(proposal)
    if len(proposals) > 1:
        choices = "; or ".join(f"{shlex.join(p.flags)} for {p.summary}" for p in proposals)
        raise Undecided(f"it can be read in {len(proposals)} ways. Give {choices}", proposals)
    return proposals[0]


def _have_same_cycles(one: Proposal, other: Proposal) -> bool:
    ones, others = ({cycle.tobytes() for cycle in proposal.cycles} for proposal in (one, other))
    return len(ones & others) >= 0.7 * max(len(ones), len(others))


def _fitting(candidates: list[Candidate], hints: Hints) -> list[Candidate]:
    """The candidates that fit the sample and the hints, in the order of preference."""
    if hints.samples:
        asked = [c for c in candidates if abs(c.length - hints.samples) <= 0.1 * hints.samples]
        marked = [c for c in asked if c.cut.choice]
        # Cutting by count is the last resort: one lost reading would shift every later cycle.
        candidates = _best(marked, hints) or [c for c in asked if not c.cut.choice]
    curves = _best([c for c in candidates if c.length > 1], hints)
    single_rows = [
        c for c in candidates if c.length == 1 and (c.cut.is_evident or hints.cycle or hints.samples)
    ]
    if single_rows and not any(c.shape >= _CLEAR_SHAPE for c in curves):
        # Files, orders and pauses group single shots too, but give them no shape.
        return (
            single_rows if single_rows[0].cut.column or hints.samples or hints.cycle else curves + single_rows
        )
    return curves


def _best(candidates: list[Candidate], hints: Hints) -> list[Candidate]:
    """Keeps the candidates that the file marks clearly, or whose cycles are most alike."""
    fit = [c for c in candidates if c.cut.is_evident or hints.cycle or (c.shape >= 0.7 and len(c.cycles) > 3)]
    if any(c.cut.is_evident and c.shape >= _CLEAR_SHAPE for c in fit):
        fit = [c for c in fit if c.cut.is_evident or c.cut.keys["by"] != "gate"]  # any step has a shape
    # A signal that is off while the sensors move loses readings that another cut keeps.
    best = max((c.shape for c in fit if c.cut.is_quiet_between), default=0)
    if best >= _CLEAR_SHAPE or any(c.cut.is_quiet_between and c.cut.is_evident for c in fit):
        fit = [c for c in fit if c.cut.is_quiet_between or (_is_named_gate(c) and _NEARLY * c.shape > best)]
    best = max((c.shape for c in fit), default=0)
    if best >= _CLEAR_SHAPE:
        fit = [c for c in fit if c.shape >= _NEARLY * best]
    # Cycles that are several of another's, such as a batch or a shift, repeat a shape too.
    fit = [c for c in fit if not any(_is_made_of(c, other) for other in fit)]
    if any(c.cut.is_evident for c in fit):
        fit = [c for c in fit if c.cut.is_evident]
    # Where a gate says when the machine works, an id that spans the rests as well adds nothing.
    gates = [c for c in fit if c.cut.keys["by"] == "gate" and c.cut.is_evident]
    return [c for c in fit if not any(_only_adds_rests(c, gate) for gate in gates)]


def _is_named_gate(candidate: Candidate) -> bool:
    cut = candidate.cut
    return cut.keys["by"] == "gate" and cut.is_evident and cut.choice in field_names.GATE


def _is_made_of(coarse: Candidate, fine: Candidate) -> bool:
    """Whether each cycle of `coarse` holds several of `fine`."""
    is_sure = fine.shape >= _CLEAR_SHAPE or (fine.cut.is_evident and fine.cut.choice in field_names.CYCLE)
    return is_sure and len(fine.cycles) >= 1.8 * len(coarse.cycles) and fine.shape >= coarse.shape - 0.1


def _only_adds_rests(other: Candidate, gate: Candidate) -> bool:
    """Whether `other` has the gate's cycles, together with the rests between them."""
    is_as_many = abs(len(other.cycles) - len(gate.cycles)) <= 2
    if other.cut.keys["by"] not in ("id", "gap") or not is_as_many or other.is_like(gate):
        return False
    moves_with_gate = other.cut.keys["by"] == "id" and np.isin(gate.cut.starts, other.cut.starts).mean() > 0.8
    rests_vary = np.std(other.lengths[1:-1] or 0) > 2 * np.std(gate.lengths) + 0.5
    return bool(_is_named_gate(gate) or moves_with_gate or rests_vary)


def _sensors_and_roles(sheet: Sheet, hints: Hints) -> tuple[list[Column], dict[str, str]]:
    """The columns that may be sensors, and why each of the others is not one."""
    found = roles.roles_of(sheet.columns)
    if hints.sensors:
        sensors = list(dict.fromkeys(_named(sheet, name, "--sensors") for name in hints.sensors))
        if text := [sensor.name for sensor in sensors if sensor.numbers is None]:
            raise DoesNotFit(f"{text[0]} holds no numbers, so it cannot be one of --sensors")
        found = {c.name: found.get(c.name, "not in --sensors") for c in sheet.columns if c not in sensors}
    else:
        sensors = [column for column in sheet.columns if column.name not in found]
        for sensor in roles.in_other_records(sensors) if sensors else ():
            found[sensor.name] = "comes in records of another kind"
            sensors.remove(sensor)
    if not sensors:
        if unreadable := [column for column in sheet.columns if column.problem]:
            raise DoesNotFit(f"{unreadable[0].name} holds {unreadable[0].problem}")
        reasons = ", ".join(f"{name} ({why})" for name, why in list(found.items())[:8])
        raise DoesNotFit(f"it has no column of readings, only {reasons}. Name the sensors with --sensors")
    return sensors, found


def _candidates(sheet: Sheet, hints: Hints) -> Iterator[Candidate]:
    sensors, found = _sensors_and_roles(sheet, hints)
    for column in sheet.columns if not sheet.is_tagged and not hints.sensors else ():
        if roles.takes_turns(column):
            raise DoesNotFit(
                f"rows with different values of {column.name} take turns, as if from several machines. "
                "Give a recording of one machine. If the rows belong together, give --sensors"
            )
    cutter = CutFinder(sheet, found, sensors, hints)
    measured = np.flatnonzero(cutter.measured)
    for cut in _cuts(cutter, sheet, hints):
        spans = zip(*np.searchsorted(measured, (cut.starts, cut.ends)).tolist(), strict=True)
        cycles = [measured[start:end] for start, end in spans if end > start]
        left_out, kept = sheet.left_out | found, sensors
        if not hints.sensors and cycles:
            for sensor in sensors:
                why = roles.LEVEL if sensor is cut.column else roles.role_in_cycles(sensor, sensors, cycles)
                if why:
                    left_out[sensor.name] = why
            for column in roles.quiet_channels(sheet.columns, left_out):
                if column is not cut.column and column.name != hints.recipe:
                    del left_out[column.name]
            kept = [column for column in sheet.columns if column.name not in left_out]
        left_out |= {
            sensor.name: f"over the limit of {capacity.SENSORS} sensors"
            for sensor in kept[capacity.SENSORS :]
        }
        if kept and cycles:
            yield Candidate(sheet, cut, kept[: capacity.SENSORS], cycles, left_out)


def _cuts(cutter: CutFinder, sheet: Sheet, hints: Hints) -> Iterator[ProposedCut]:
    for cut in cutter.cuts():
        if hints.cycle in (None, cut.choice) and np.median(cut.ends - cut.starts) > 1:
            yield cut
    if sheet.only_by_part:
        return
    if hints.samples and hints.samples > 1:
        if not hints.cycle:
            yield cutter.by_count(hints.samples)
    elif not sheet.is_tagged:
        cut = cutter.by_row()
        is_chosen = hints.samples == 1 or (
            hints.cycle and hints.cycle in ("line", cut.column and cut.column.name)
        )
        if is_chosen or (cut.is_evident and not hints.cycle):
            yield cut


def _in_names_of(sheet: Sheet, hints: Hints) -> Hints:
    """The hints, with each field spelled as the sheet spells it."""
    if hints.cycle and hints.cycle not in ("file", "line", "pause"):
        hints = replace(hints, cycle=_named(sheet, hints.cycle, "--cycle").name)
    return replace(hints, recipe=_named(sheet, hints.recipe, "--recipe").name) if hints.recipe else hints


def _named(sheet: Sheet, name: str, flag: str) -> Column:
    """Finds a column as the configuration would: by its exact name, or else by a plainer spelling."""
    for kind in range(3):
        for column in sheet.columns:
            if spellings(column.name)[kind] == spellings(name)[min(kind, 1)] or column.place == name:
                return column
    raise DoesNotFit(f"{flag}: there is no field {name!r}; {nearest(name, [c.name for c in sheet.columns])}")
