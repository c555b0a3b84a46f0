"""Finds the monitors and the recipe that a request names."""

from concurrent.futures import Future
from urllib.parse import unquote

from epagent.commands.request import Refused, Reply, Request
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.monitor.stored_pipeline import StoredPipeline
from epagent.wording import nearest

# What a command returns: its message, a reply with more than that, or a reply that comes later.
Outcome = str | Reply | Future[Reply]


class CommandContext:
    """Finds the monitors and the recipe that the request names. Whatever it finds is saved afterwards."""

    def __init__(self, request: Request, origin: str, stored: StoredPipeline) -> None:
        self.request, self.stored = request, stored
        self.origin = f"{origin} ({request.by})" if request.by else origin
        self.pipeline, self.database, self.config = stored.pipeline, stored.database, stored.pipeline.config
        self.warnings: list[str] = []  # for the reply

    def monitors(self) -> list[Monitor]:
        """The monitor named, all machines of the one named, or all."""
        name, monitors = self.request.monitor, self.pipeline.monitors
        found = [monitor for monitor in monitors.values() if name in (None, monitor.name, monitor.group)]
        if not found and name is not None and name not in self.config.monitors:
            raise Refused(f"no monitor {name!r}; {nearest(name, monitors)}")
        for monitor in found:
            self.pipeline.touch(monitor)
        return found

    def monitor(self, *, create: bool = False, only_to_read: bool = False) -> Monitor:
        """The one that is meant, which is then named in the request too."""
        group, _, machine = (self.request.monitor or "").partition(":")
        settings = self.config.monitors.get(group)
        if create and machine and settings and settings.machine:
            if not (monitor := self.pipeline.monitor(group, unquote(machine))):
                raise Refused(f"no room for another machine: max_machines is {settings.max_machines}")
            self.request.monitor = monitor.name
        found = self.monitors()
        if len(found) != 1:
            names = ", ".join(monitor.name for monitor in found[:20]) or f"{group}:MACHINE"
            raise Refused(f"name one monitor: {names}")
        self.request.monitor = found[0].name
        if found[0].calibration and not only_to_read:
            raise Refused(f"{found[0].name} is calibrating; try again in a moment")
        return found[0]

    def recipe(self, monitor: Monitor, *, create: bool = False, name: str | None = None) -> Recipe:
        """By default, that of the latest cycle."""
        name = name or self.request.recipe
        if not name:
            name = monitor.record.recipe if monitor.settings.recipe else ""
            if name and len(monitor.recipes) > 1:
                self.warnings.append(
                    f"{monitor.name} has {len(monitor.recipes)} recipes, and the command named none. "
                    f"It took recipe {name!r}, which the latest cycle had."
                )
        if bool(name) != bool(monitor.settings.recipe):
            raise Refused(f"{monitor.name} has no recipes" if name else "name the recipe")
        if name not in monitor.recipes and not create:
            unknown = f"no recipe {name!r}; {nearest(name, monitor.recipes)}"
            raise Refused(unknown if name else f"{monitor.name} has no baseline yet")
        if not (recipe := monitor.recipes.edit(name)):
            raise Refused(f"no room for another recipe: max_recipes is {monitor.settings.max_recipes}")
        if self.request.revision not in (None, recipe.record.revision):
            raise Refused(
                f"the baseline or the lessons of {title(monitor, recipe)} have changed meanwhile, "
                "so nothing was done; look again"
            )
        return recipe


def title(monitor: Monitor, recipe: Recipe) -> str:
    return f"{monitor.name} (recipe {recipe.name})" if recipe.name else monitor.name
