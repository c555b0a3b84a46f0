"""The recipes that one monitor knows."""

from collections.abc import Iterator, Mapping

from epagent.config.settings import MonitorSettings
from epagent.monitor.marks import Marker
from epagent.monitor.recipe import Recipe
from epagent.store.records import StoredMonitor
from epagent.store.shelf import Shelf


class Recipes(Mapping[str, Recipe]):
    def __init__(
        self,
        group: str,
        settings: MonitorSettings,
        stored: StoredMonitor,
        holds: Shelf[bytes],
        marker: Marker,
    ) -> None:
        self._group, self._settings, self._stored, self._holds = group, settings, stored, holds
        self._marker = marker
        self._known = {name: self._load(name) for name in stored.recipe_names.names()}
        self._unsaved = set(self._known.values())

    def __getitem__(self, name: str) -> Recipe:
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)

    @property
    def hold_reason(self) -> str:
        """Why no new recipe may be learned unasked, if so."""
        return (self._holds.get(self._group) or b"").decode()

    def edit(self, name: str) -> Recipe | None:
        """The recipe, which the next `save` stores. It is added if it is new. None if there is no room."""
        if name not in self._known:
            if len(self._known) >= self._settings.max_recipes:
                return None
            self._known[name] = self._load(name)
            self._stored.recipe_names.put(name, b"")
        self._unsaved.add(self._known[name])
        return self._known[name]

    def for_cycle(self, name: str) -> Recipe | str:
        """The recipe that judges or learns a cycle with this name in it, or why there is none."""
        settings, is_new = self._settings, name not in self._known
        if is_new:
            if settings.recipe and not name:
                return f"the cycle names no recipe in {settings.recipe!r}"
            if settings.recipe and settings.unknown_recipe == "report":
                return f"recipe {name!r} has no baseline; relearn or import one"
            if reason := self.hold_reason:
                return reason
        recipe = self.edit(name)
        if recipe is None:
            return f"no room for recipe {name!r}: max_recipes is {settings.max_recipes}"
        if is_new:
            recipe.start_learning()
        return recipe.problem or recipe

    def forget(self, recipe: Recipe) -> None:
        recipe.erase()
        self._unsaved.discard(self._known.pop(recipe.name))
        self._stored.recipe_names.put(recipe.name, None)

    def save(self) -> None:
        for recipe in self._unsaved:
            recipe.save()
        self._unsaved.clear()

    def _load(self, name: str) -> Recipe:
        return Recipe(name, self._settings, self._stored.recipe(name), self._marker)
