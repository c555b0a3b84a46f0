"""What a command's handler works with: the pipeline, and the monitors and the recipe that a request names."""

from collections.abc import Collection
from concurrent.futures import Future
from typing import Annotated, TypeVar
from urllib.parse import unquote

import msgspec

from epagent.commands import replies
from epagent.commands.replies import Refused, Reply
from epagent.ingest import capacity
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.monitor.stored_pipeline import StoredPipeline
from epagent.store.history.answers import AnswerReader
from epagent.wording import nearest

T = TypeVar("T")
Label = Annotated[str, msgspec.Meta(max_length=4 * capacity.LABEL_LENGTH)]
# What a handler returns: its message, a reply with more than that, or a reply that comes later.
Outcome = str | Reply | Future[Reply]


class Scope(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """The fields of a request that commands share: who asks, and about what."""

    command: str
    monitor: Label | None = None
    recipe: Label | None = None
    cycle: Label | int | list[Label | int] | None = None
    alarm: bool | Label = False  # true for the latest alarm, or the id of the alarm that the sender has seen
    revision: Label | None = None  # from `lessons`; the command is refused if the recipe has changed since
    dry_run: bool = False
    by: Label | None = None  # who asks, in their own words
    id: Label | None = None  # comes back in the reply


class Busy(Exception):
    """The monitor has a job. The command has changed nothing yet, and is carried out again after the job."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor


def wait_for(monitor: Monitor) -> None:
    if monitor.job:
        raise Busy(monitor)


class CommandContext:
    """Finds the monitors and the recipe that a request names. Whatever it finds is saved afterwards."""

    def __init__(self, request: Scope, origin: str, stored: StoredPipeline) -> None:
        self.request, self.stored = request, stored
        self.origin = f"{origin} ({request.by})" if request.by else origin
        self.pipeline, self.database, self.config = stored.pipeline, stored.database, stored.pipeline.config
        self.warnings: list[str] = []  # for the reply

    def monitors(self) -> list[Monitor]:
        """The named monitor, or each of its machines. All monitors if the request names none."""
        name, monitors = self.request.monitor, self.pipeline.monitors
        if name and name not in monitors:  # people type a machine's name without its percent-encoding
            name = next((each for each in monitors if unquote(each) == name), name)
        found = [monitor for monitor in monitors.values() if name in (None, monitor.name, monitor.group)]
        if not found and name is not None and name not in self.config.monitors:
            raise unknown_monitor(name, monitors)
        for monitor in found:
            self.pipeline.touch(monitor)
        return found

    def monitor(self, *, create: bool = False, busy_is_fine: bool = False) -> Monitor:
        """The one monitor that the request means. Its name goes into the request, for the record."""
        group, _, machine = (self.request.monitor or "").partition(":")
        settings = self.config.monitors.get(group)
        if create and machine and settings and settings.machine:
            if not (monitor := self.pipeline.monitor(group, unquote(machine))):
                raise _no_room("machine", settings.max_machines)
            self.request.monitor = monitor.name
        found = self.monitors()
        if len(found) != 1:
            names = ", ".join(monitor.name for monitor in found[:20]) or f"{group}:MACHINE"
            raise Refused("missing_field", "name one monitor", f"choose from {names}", fields=["monitor"])
        self.request.monitor = found[0].name
        if not busy_is_fine:
            wait_for(found[0])
        return found[0]

    def answers(self, monitor: Monitor) -> AnswerReader:
        """Reads the monitor's answers in the pipeline's thread, so ask it for few."""
        return AnswerReader(self.database.connection, monitor.name, self.database.history.answers)

    def recipe(self, monitor: Monitor, *, create: bool = False, name: str | None = None) -> Recipe:
        """The recipe with this name, or else the request's, or else that of the latest cycle."""
        name = name or self.request.recipe
        if not name:
            name = monitor.record.recipe if monitor.settings.recipe else ""
            if name and len(monitor.recipes) > 1:
                self.warnings.append(
                    f"{monitor.name} has {len(monitor.recipes)} recipes, and the command named none. "
                    f"It used recipe {name!r}, which the latest cycle had."
                )
        which = {"monitor": monitor.name, "recipe": name}
        if name and not monitor.settings.recipe:
            raise Refused("unknown_recipe", "{monitor} has no recipes", **which)
        if not name and monitor.settings.recipe:
            raise Refused("missing_field", "name the recipe", fields=["recipe"])
        if name not in monitor.recipes and not create:
            if name:
                raise Refused(
                    "unknown_recipe", "no recipe {recipe!r}", nearest(name, monitor.recipes), **which
                )
            raise Refused("no_baseline", "{monitor} has no baseline yet", **which)
        if not (recipe := monitor.recipes.edit(name)):
            raise _no_room("recipe", monitor.settings.max_recipes)
        if self.request.revision not in (None, recipe.record.revision):
            raise Refused(
                "changed",
                "the baseline or the lessons of {title} have changed meanwhile, so nothing was done",
                "check them and try again",
                **which,
            )
        return recipe


def title(monitor: Monitor, recipe: Recipe) -> str:
    return replies.title(monitor.name, recipe.name)


def about(monitor: Monitor, recipe: Recipe) -> dict[str, str]:
    """The details of a refusal that concerns this recipe."""
    return {"monitor": monitor.name, "recipe": recipe.name}


def unknown_monitor(name: str, known: Collection[str]) -> Refused:
    return Refused("unknown_monitor", "no monitor {monitor!r}", nearest(name, known), monitor=name)


def no_baseline(monitor: Monitor, recipe: Recipe) -> Refused:
    """Says why the recipe has no baseline that can be used."""
    problem = recipe.mismatch or recipe.problem or "there is no baseline yet"
    code = "damaged" if recipe.damage else "other_settings" if recipe.mismatch else "no_baseline"
    return Refused(code, "{title}: {problem}", problem=problem, **about(monitor, recipe))


def listed(value: T | list[T] | None) -> list[T]:
    """The values of a field that takes one value or several."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _no_room(what: str, most: int) -> Refused:
    template = f"no room for another {what}: max_{what}s is {{most}}"
    return Refused("too_many", template, most=most)
