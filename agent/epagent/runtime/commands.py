"""What an operator can ask of a running agent, by whatever way it arrives."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Annotated, Any, Literal, get_args
from urllib.parse import unquote

import msgspec

from epagent.ingest import limits
from epagent.ingest.message import excerpt
from epagent.plugin.outputs import CycleVerdict
from epagent.runtime.baseline import MAX_CYCLES, Design, Exported, Recording
from epagent.runtime.clock import timestamp
from epagent.runtime.config import nearest
from epagent.runtime.engine import Engine
from epagent.runtime.logs import log
from epagent.runtime.monitor import HOLDS, Monitor
from epagent.runtime.recipe import Recipe
from epagent.runtime.restore import restore
from epagent.store import history

Verb = Literal[
    "status",
    "ack",
    "clear",
    "shelve",
    "unshelve",
    "accept",
    "relearn",
    "rollback",
    "export",
    "import",
    "forget",
    "restore",
]
Label = Annotated[str, msgspec.Meta(max_length=4 * limits.LABEL_LENGTH)]
Reply = dict[str, Any]
MAX_SHELVE_SECONDS = 30 * 86400


class Request(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    command: Verb
    monitor: Label | None = None
    recipe: Label | None = None
    cycle: Label | int | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=MAX_SHELVE_SECONDS)] | None = None
    pause: bool = False
    cancel: bool = False
    baseline: Exported | None = None
    by: Label | None = None  # who asks, in their own words
    id: Label | None = None  # comes back in the reply


class Action(msgspec.Struct):
    time: str
    origin: str
    command: str
    monitor: str
    ok: bool
    message: str


class Refused(Exception):
    """The command cannot be carried out, for the reason given."""


def parse_request(data: bytes) -> Request:
    """Takes JSON, or a command's name alone."""
    try:
        if data.lstrip().startswith(b"{"):
            return msgspec.json.decode(data, type=Request)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused(f"the command cannot be read: {str(error)[:200]}") from None
    word = data[:100].decode(errors="replace").strip().strip('"').lower()
    if word not in get_args(Verb):
        raise Refused(f"no command {excerpt(word)}; {nearest(word, get_args(Verb))}")
    return msgspec.convert({"command": word}, Request)


class Commands:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def run(self, data: bytes, origin: str, monitor: str | None = None) -> Future[bytes]:
        """The reply comes once the command's effect and its record are on disk."""
        reply: Future[bytes] = Future()
        reply.set_running_or_notify_cancel()
        try:
            request = parse_request(data)
            request.monitor = monitor or request.monitor
            if request.command != "status" and (fault := self._engine.board.status.health.fault):
                raise Refused(fault)
        except Refused as error:
            reply.set_result(msgspec.json.encode({"ok": False, "message": str(error)}))
            return reply
        origin = f"{origin} ({request.by})" if request.by else origin

        def answer(fields: Reply) -> None:
            reply.set_result(msgspec.json.encode(fields | ({"id": request.id} if request.id else {})))

        def failed(job: Future[None]) -> None:
            if error := job.exception():
                log.error("internal error", command=request.command, exc_info=error)
                answer({"ok": False, "message": f"internal error: {error!r}"})

        if request.command == "status":
            answer(self._status(request))
        else:
            self._engine.submit(
                lambda: _Execution(self._engine, request, origin, answer).start()
            ).add_done_callback(failed)
        return reply

    def _status(self, request: Request) -> Reply:
        status, wanted = self._engine.board.status, request.monitor
        monitors = {n: m for n, m in status.monitors.items() if wanted in (None, n, n.partition(":")[0])}
        if wanted and not monitors and wanted not in self._engine.config.monitors:
            return {"ok": False, "message": f"no monitor {wanted!r}; {nearest(wanted, status.monitors)}"}
        return {
            "ok": True,
            "agent": self._engine.config.agent.name,
            "health": status.health,
            "monitors": monitors,
        }


class _Execution:
    """One command, in the pipeline's thread. A `_do_` method returns its message, or None to end later."""

    def __init__(
        self, engine: Engine, request: Request, origin: str, answer: Callable[[Reply], None]
    ) -> None:
        self._engine, self._request, self._origin, self._answer = engine, request, origin, answer
        self._pipeline, self._state = engine.pipeline, engine.database.state
        self._extra: Reply = {}

    def start(self) -> None:
        try:
            if message := getattr(self, f"_do_{self._request.command}")():
                self._end(True, message)
        except (Refused, ValueError) as error:
            self._end(False, str(error))

    def _end(self, ok: bool, message: str) -> None:
        request = self._request
        action = Action(timestamp(), self._origin, request.command, request.monitor or "", ok, message)
        self._engine.database.history.add_action(msgspec.json.encode(action))
        log.info("command", **{k: v for k, v in msgspec.structs.asdict(action).items() if k != "time"})
        self._engine.turn().add_done_callback(
            lambda _: self._answer({"ok": ok, "message": message} | self._extra)
        )

    def _monitors(self) -> list[Monitor]:
        """The monitor named, all machines of the one named, or all."""
        name, monitors = self._request.monitor, self._pipeline.monitors
        found = [monitor for monitor in monitors.values() if name in (None, monitor.name, monitor.group)]
        if not found and name is not None and name not in self._engine.config.monitors:
            raise Refused(f"no monitor {name!r}; {nearest(name, monitors)}")
        for monitor in found:
            self._pipeline.touch(monitor)
        return found

    def _monitor(self, *, create: bool = False) -> Monitor:
        group, _, machine = (self._request.monitor or "").partition(":")
        settings = self._engine.config.monitors.get(group)
        if create and machine and settings and settings.machine:
            if not (monitor := self._pipeline.monitor(group, unquote(machine))):
                raise Refused(f"no room for another machine: max_machines is {settings.max_machines}")
            self._request.monitor = monitor.name
        found = self._monitors()
        if len(found) != 1:
            names = ", ".join(monitor.name for monitor in found[:20]) or f"{group}:MACHINE"
            raise Refused(f"name one monitor: {names}")
        self._request.monitor = found[0].name
        if found[0].calibration:
            raise Refused(f"{found[0].name} is calibrating; try again in a moment")
        return found[0]

    def _recipe(self, monitor: Monitor, *, create: bool = False, name: str | None = None) -> Recipe:
        """By default, that of the latest cycle."""
        name = name or self._request.recipe or (monitor.record.recipe if monitor.settings.recipe else "")
        if bool(name) != bool(monitor.settings.recipe):
            raise Refused(f"{monitor.name} has no recipes" if name else "name the recipe")
        if name not in monitor.recipes and not create:
            unknown = f"no recipe {name!r}; {nearest(name, monitor.recipes)}"
            raise Refused(unknown if name else f"{monitor.name} has no baseline yet")
        if not (recipe := monitor.recipe(name)):
            raise Refused(f"no room for another recipe: max_recipes is {monitor.settings.max_recipes}")
        return recipe

    def _for_each(self, change: Callable[[Monitor], bool], done: str, nothing: str) -> str:
        names = [monitor.name for monitor in self._monitors() if change(monitor)]
        return f"{done}: {', '.join(names)}" if names else nothing

    def _do_ack(self) -> str:
        def acknowledge(monitor: Monitor) -> bool:
            unjudged, monitor.record.unjudged = monitor.record.unjudged, ""
            return monitor.alarm.acknowledge(self._origin) or bool(unjudged)

        return self._for_each(acknowledge, "acknowledged", "there is nothing to acknowledge")

    def _do_clear(self) -> str:
        return self._for_each(lambda m: m.alarm.clear(self._origin), "cleared", "there is no alarm to clear")

    def _do_shelve(self) -> str:
        seconds = self._request.seconds
        if seconds is None:
            raise Refused("shelve needs `seconds`")

        def shelve(monitor: Monitor) -> bool:
            monitor.alarm.shelve(seconds, f"shelved by {self._origin}")
            return True

        return self._for_each(shelve, f"shelved for {seconds:g} s", "there is no monitor to shelve")

    def _do_unshelve(self) -> str:
        return self._for_each(lambda m: m.alarm.unshelve(), "unshelved", "nothing is shelved")

    def _do_relearn(self) -> str:
        request = self._request
        group = request.monitor or next(iter(self._engine.config.monitors))
        settings = self._engine.config.monitors.get(group)
        if settings and (request.monitor or len(self._engine.config.monitors) == 1):
            many = settings.machine or (settings.recipe and not request.recipe)
            if self._state.get(HOLDS, group) and not request.cancel:
                self._state.put(HOLDS, group, None)
                if many:
                    self._monitors()
                    return f"{group} learns whatever has no baseline from the next {settings.learn} cycles"
        monitor = self._monitor()
        recipe = self._recipe(monitor, create=not request.cancel)
        if request.cancel:
            if not (recipe.record.learning and recipe.record.versions):
                raise Refused(f"{_title(monitor, recipe)} is not relearning")
            recipe.stop_learning()
            return f"{_title(monitor, recipe)} keeps its baseline"
        recipe.start_learning(paused=request.pause)
        monitor.record.unjudged = ""
        meanwhile = "; the present baseline judges meanwhile" if recipe.judge else ""
        return f"{_title(monitor, recipe)} learns from the next {monitor.settings.learn} cycles{meanwhile}"

    def _do_rollback(self) -> str:
        monitor = self._monitor()
        recipe = self._recipe(monitor)
        if len(recipe.record.versions) < 2:
            raise Refused(f"{_title(monitor, recipe)} has no earlier baseline")
        recipe.roll_back()
        baseline = recipe.baseline()
        assert baseline
        return f"{_title(monitor, recipe)} is back on the baseline {baseline.origin} at {baseline.created}"

    def _do_accept(self) -> None:
        monitor, name = self._monitor(), None if self._request.cycle is None else str(self._request.cycle)
        entry = history.find(self._engine.database.connection, monitor.name, name)
        if entry is None:
            raise Refused(
                f"the history of {monitor.name} has no {'alarm' if name is None else f'cycle {name!r}'}"
            )
        verdict = msgspec.json.decode(entry[0], type=CycleVerdict)
        if verdict.result != "alarm" or entry[1] is None:
            raise Refused(f"cycle {verdict.cycle} was judged {verdict.result}; only an alarm can be accepted")
        recipe = self._recipe(monitor, name=verdict.recipe)
        baseline, cycle = recipe.baseline(), msgspec.msgpack.decode(entry[1], type=Recording)
        if baseline is None or recipe.detector is None:
            raise Refused(recipe.problem or "there is no baseline to widen")
        if monitor.record.predates_design(verdict) or cycle.sensors != len(recipe.design.sensors):
            raise Refused(f"cycle {verdict.cycle} was recorded under another design")
        if any(known.accepted and known.data == cycle.data for known in baseline.cycles):
            raise Refused(f"cycle {verdict.cycle} is accepted already")
        if len(baseline.cycles) >= MAX_CYCLES:
            raise Refused(f"the baseline is full, with {MAX_CYCLES} cycles; relearn instead")
        cycles = [*baseline.cycles, msgspec.structs.replace(cycle, accepted=True)]
        self._recalibrate(
            monitor,
            recipe,
            cycles,
            f"widened by cycle {verdict.cycle}",
            lambda: monitor.alarm.accept(verdict.id, self._origin),
        )

    def _do_export(self) -> str:
        monitor = self._monitor()
        recipe = self._recipe(monitor)
        if not (baseline := recipe.baseline()):
            raise Refused(f"{_title(monitor, recipe)} has no baseline yet")
        self._extra["baseline"] = Exported.of(baseline.design, baseline.cycles)
        return f"exported {len(baseline.cycles)} cycles of {_title(monitor, recipe)}"

    def _do_import(self) -> None:
        exported = self._request.baseline
        if exported is None:
            raise Refused("import needs `baseline`")
        monitor = self._monitor(create=True)
        if difference := exported.design.difference(Design.of(monitor.settings)):
            raise Refused(f"the baseline was learned with {difference}")
        cycles = exported.recordings()
        recipe = self._recipe(monitor, create=True)
        self._recalibrate(monitor, recipe, cycles, "imported", recipe.stop_learning)

    def _do_restore(self) -> str:
        return restore(self._engine)

    def _do_forget(self) -> str:
        monitor = self._monitor()
        if self._request.recipe:
            recipe = self._recipe(monitor)
            monitor.forget(recipe)
            return f"forgot {_title(monitor, recipe)}"
        if not monitor.settings.machine:
            raise Refused("name a recipe, or one machine of a monitor that has many")
        monitor.alarm.clear(self._origin)
        self._pipeline.forget(monitor)
        return f"forgot {monitor.name}"

    def _recalibrate(
        self, monitor: Monitor, recipe: Recipe, cycles: list[Recording], origin: str, then: Callable[[], None]
    ) -> None:
        def finished(installed: Future[None]) -> None:
            if error := installed.exception():
                if not recipe.record.versions and not recipe.record.learning:
                    monitor.forget(recipe)
                self._end(False, str(error))
                return
            then()
            assert recipe.detector
            self._extra["warnings"] = recipe.detector.report.warnings
            self._end(
                True,
                f"{_title(monitor, recipe)} has a new baseline, {origin}. {recipe.detector.report.summary}",
            )

        monitor.recalibrate(recipe, cycles, origin, ends_learning=False).add_done_callback(finished)


def _title(monitor: Monitor, recipe: Recipe) -> str:
    return f"{monitor.name} (recipe {recipe.name})" if recipe.name else monitor.name
