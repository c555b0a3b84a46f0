"""The commands about one recipe's baseline."""

from collections.abc import Callable
from concurrent.futures import Future

import msgspec

from epagent.commands.order import Order, title
from epagent.commands.request import Refused, Reply
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.store import history, records
from epagent.store.records import MAX_BASELINE_CYCLES, Design, Exported, Recording


def relearn(order: Order) -> str:
    request, holds = order.request, records.holds(order.database.state)
    group = request.monitor or next(iter(order.config.monitors))
    settings = order.config.monitors.get(group)
    if settings and (request.monitor or len(order.config.monitors) == 1):
        many = settings.machine or (settings.recipe and not request.recipe)
        if holds.get(group) and not request.cancel:
            holds.put(group, None)
            if many:
                order.monitors()
                return f"{group} learns whatever has no baseline from the next {settings.learn} cycles"
    monitor = order.monitor()
    recipe = order.recipe(monitor, create=not request.cancel)
    if request.cancel:
        if not (recipe.record.learning and recipe.record.versions):
            raise Refused(f"{title(monitor, recipe)} is not relearning")
        recipe.stop_learning()
        return f"{title(monitor, recipe)} keeps its baseline"
    recipe.start_learning(paused=request.pause)
    monitor.record.unjudged = ""
    meanwhile = "; the present baseline judges meanwhile" if recipe.active_detector else ""
    return f"{title(monitor, recipe)} learns from the next {monitor.settings.learn} cycles{meanwhile}"


def roll_back(order: Order) -> str:
    monitor = order.monitor()
    recipe = order.recipe(monitor)
    if len(recipe.record.versions) < 2:
        raise Refused(f"{title(monitor, recipe)} has no earlier baseline")
    recipe.roll_back()
    baseline = recipe.baseline()
    assert baseline
    return f"{title(monitor, recipe)} is back on the baseline {baseline.origin} at {baseline.created}"


def accept(order: Order) -> Future[Reply]:
    monitor, name = order.monitor(), None if order.request.cycle is None else str(order.request.cycle)
    entry = history.find(order.database.connection, monitor.name, name)
    if entry is None:
        raise Refused(
            f"the history of {monitor.name} has no {'alarm' if name is None else f'cycle {name!r}'}"
        )
    verdict, cycle = entry
    if verdict.result != "alarm" or cycle is None:
        raise Refused(f"cycle {verdict.cycle} was judged {verdict.result}; only an alarm can be accepted")
    recipe = order.recipe(monitor, name=verdict.recipe)
    baseline = recipe.baseline()
    if baseline is None or recipe.detector is None:
        raise Refused(recipe.problem or "there is no baseline to widen")
    if monitor.record.predates_design(verdict) or cycle.sensors != len(recipe.design.sensors):
        raise Refused(f"cycle {verdict.cycle} was recorded under another design")
    if any(known.accepted and known.data == cycle.data for known in baseline.cycles):
        raise Refused(f"cycle {verdict.cycle} is accepted already")
    if len(baseline.cycles) >= MAX_BASELINE_CYCLES:
        raise Refused(f"the baseline is full, with {MAX_BASELINE_CYCLES} cycles; relearn instead")
    cycles = [*baseline.cycles, msgspec.structs.replace(cycle, accepted=True)]
    return _recalibrate(
        monitor,
        recipe,
        cycles,
        f"widened by cycle {verdict.cycle}",
        lambda: monitor.alarm.accept(verdict.id, order.origin),
    )


def export_baseline(order: Order) -> Reply:
    monitor = order.monitor()
    recipe = order.recipe(monitor)
    if not (baseline := recipe.baseline()):
        raise Refused(f"{title(monitor, recipe)} has no baseline yet")
    return {
        "message": f"exported {len(baseline.cycles)} cycles of {title(monitor, recipe)}",
        "baseline": Exported.of(baseline.design, baseline.cycles),
    }


def import_baseline(order: Order) -> Future[Reply]:
    exported = order.request.baseline
    if exported is None:
        raise Refused("import needs `baseline`")
    monitor = order.monitor(create=True)
    if difference := exported.design.difference(Design.of(monitor.settings)):
        raise Refused(f"the baseline was learned with {difference}")
    cycles = exported.recordings()
    recipe = order.recipe(monitor, create=True)
    return _recalibrate(monitor, recipe, cycles, "imported", recipe.stop_learning)


def forget(order: Order) -> str:
    monitor = order.monitor()
    if order.request.recipe:
        recipe = order.recipe(monitor)
        monitor.recipes.forget(recipe)
        return f"forgot {title(monitor, recipe)}"
    if not monitor.settings.machine:
        raise Refused("name a recipe, or one machine of a monitor that has many")
    monitor.alarm.clear(order.origin)
    order.pipeline.forget(monitor)
    return f"forgot {monitor.name}"


def _recalibrate(
    monitor: Monitor, recipe: Recipe, cycles: list[Recording], origin: str, then: Callable[[], None]
) -> Future[Reply]:
    reply: Future[Reply] = Future()

    def finished(installed: Future[None]) -> None:
        if error := installed.exception():
            if not recipe.record.versions and not recipe.record.learning:
                monitor.recipes.forget(recipe)
            reply.set_result({"ok": False, "message": str(error)})
            return
        then()
        assert recipe.detector
        report = recipe.detector.report
        message = f"{title(monitor, recipe)} has a new baseline, {origin}. {report.summary}"
        reply.set_result({"message": message, "warnings": report.warnings})

    monitor.recalibrate(recipe, cycles, origin, ends_learning=False).add_done_callback(finished)
    return reply
