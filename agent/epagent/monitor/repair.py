"""Makes the stored records consistent after damage, and marks the monitors that may have lost some."""

from urllib.parse import unquote

import numpy as np

from epagent.config.settings import Config
from epagent.ingest.values import BAD
from epagent.logs import log
from epagent.monitor.refusals import Refusals
from epagent.store import history, records
from epagent.store.database import Database
from epagent.store.folder import Damage
from epagent.store.history.answers import AnswerReader
from epagent.store.keyvalue import State
from epagent.store.records import MonitorRecord, RecipeRecord, StoredMonitor, VerdictId, WaitingCycle
from epagent.store.recovery import Losses

_UNREADABLE = "its stored readings were damaged"
_MONITOR_OWNERS = ("monitor", "recipe", "recipes", "cycles", "waiting")


def repair_after_damage(database: Database, config: Config, damage: Damage, refusals: Refusals) -> None:
    """Repairs the records that were copied from a damaged database. It is safe to do this twice."""
    state, losses = database.state, damage.losses
    what = f"the state was damaged and is kept as {damage.kept_as}"
    hold = f"{what}; restore a backup, import a baseline, or relearn"
    names = _monitor_names(state)
    affected, held = _affected(losses, config, names)
    log.error(
        "state damaged",
        problem=hold if held else f"{what}; the undamaged part is in use",
        monitors=sorted(affected),
        incomplete=losses.tables,
    )
    if "outbox" in losses.tables:
        refusals.add("outbox", "undelivered", f"{what}; unsent events may be lost")
    if losses.unknown_records or losses.owners:
        # A sink that has lost its place gets events again, rather than not at all.
        for sink in config.sinks.keys() - database.outbox.cursors.keys():
            database.outbox.advance(sink, 0)
    # The machine may be making bad parts just now, so a lost recipe is not learned again until somebody asks.
    for group in held:
        records.holds(state).put(group, hold.encode())
    for name in names:
        group, _, machine = name.partition(":")
        if name in affected:
            if machine:
                records.machines(state, group).put(unquote(machine), b"")
            _rebuild_recipes(state, name)
            slot = StoredMonitor(state, name).record
            record = slot.get() or _record_from_history(database, name)
            record.damage = (
                f"{what}; an alarm or a cycle may be lost or repeated, so check the machine, then acknowledge"
            )
            slot.put(record)


def close_gaps(state: State, config: Config) -> None:
    """Marks cycles that lack stored readings as invalid. A stale page can lose them and pass all checks."""
    for owner in state.owners("cycles/"):
        name = owner.removeprefix("cycles/")
        if settings := config.monitors.get(name.partition(":")[0]):
            # Only counting needs the rows, to find where the next cycle begins.
            width = len(settings.channels) + 2 if settings.cycle.by == "count" else 0
            StoredMonitor(state, name).open_cycles.spoil_incomplete(
                _UNREADABLE, np.full(width, BAD).tobytes()
            )
    for owner in state.owners("waiting/"):
        waiting = StoredMonitor(state, owner.removeprefix("waiting/")).waiting
        numbers = set(map(int, waiting.names()))
        for missing in set(range(min(numbers, default=0), max(numbers, default=0))) - numbers:
            waiting.put(missing, WaitingCycle("unknown", "", _UNREADABLE, None))


def _monitor_names(state: State) -> set[str]:
    return {owner.split("/")[1] for kind in _MONITOR_OWNERS for owner in state.owners(f"{kind}/")}


def _affected(losses: Losses, config: Config, names: set[str]) -> tuple[set[str], set[str]]:
    """Returns the monitors that may have lost a record, and the groups that may have lost a recipe."""
    everyone = names, set(config.monitors)
    affected, held = set(), set()
    for owner in losses.owners - {"outbox"}:
        kind, name, *_ = [*owner.split("/"), ""]
        if kind in _MONITOR_OWNERS and name in names:
            affected.add(name)
            if kind == "recipes":
                held.add(name.partition(":")[0])
        elif kind in ("source", "decoder") and name in config.sources:
            affected |= {each for each in names if each.partition(":")[0] in config.monitors_of(name)}
        else:
            return everyone
    if "answers" in losses.tables:
        affected = names
    return everyone if losses.unknown_records else (affected, held)


def _rebuild_recipes(state: State, monitor: str) -> None:
    stored, prefix = StoredMonitor(state, monitor), f"recipe/{monitor}/"
    for name in {
        *stored.recipe_names.names(),
        *(owner.removeprefix(prefix) for owner in state.owners(prefix)),
    }:
        stored.recipe_names.put(name, b"")
        recipe = stored.recipe(name)
        if recipe.record.get() is None:
            versions = recipe.versions_found()
            recipe.collected.clear()
            given = AnswerReader(state.connection, monitor).highest_lesson(name)
            recipe.record.put(
                RecipeRecord(versions, max(versions, default=0), rebuilt=True, lessons_given=given)
            )


def _record_from_history(database: Database, name: str) -> MonitorRecord:
    """Rebuilds a lost record from the last verdict, so that no verdict's number is used twice."""
    try:
        (last,) = history.page(database.connection, history.Search(name, machines=False), 1).verdicts
        return MonitorRecord(cycles=VerdictId.parse(last.id).number, recipe=last.recipe, last=last)
    except ValueError:
        return MonitorRecord()
