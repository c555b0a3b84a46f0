"""A program written against a release keeps working."""

import argparse
import json
from collections import namedtuple
from typing import Annotated, Literal

import msgspec
import pytest

from tests.released import RELEASES, WITH_LESSONS, surface


def surface_of(release):
    return json.loads((release / "surface.json").read_text())


def test_the_releases_are_held():
    assert {"0.1.0", "0.2.0"} <= {release.name for release in RELEASES}
    assert {"format-2", "0.2.0"} <= {folder.name for folder in WITH_LESSONS}


def test_all_that_was_released_is_still_offered(tmp_path):
    present = surface.describe(tmp_path)
    problems = [
        f"{release.name}, {section}: {problem}"
        for release in RELEASES
        for section, entries in surface_of(release).items()
        for problem in surface.breaks(entries, present[section])
    ]
    assert not problems, "\n".join(problems)


def test_the_loss_of_any_entry_would_be_noticed(release):
    for entries in surface_of(release).values():
        assert entries
        assert surface.breaks(entries, {}) == [f"{name} is gone" for name in entries]


def function(example):
    return dict(surface.python_object("f", example))


def struct(*fields):
    return dict(surface.python_object("S", msgspec.defstruct("S", fields)))


def named_tuple(*fields):
    return dict(surface.python_object("T", namedtuple("T", fields)))


def methods(**members):
    return dict(surface.python_object("C", type("C", (), members)))


def keys(*fields):
    return dict(surface.settings_keys("table", msgspec.defstruct("S", fields, kw_only=True)))


def command(*names, **options):
    parser = argparse.ArgumentParser()
    for name in names:
        parser.add_argument(name, **options)
    return dict(surface.command_line("c", parser))


def payload(*fields, incoming=False):
    schema = msgspec.json.schema(msgspec.defstruct("S", fields))
    return dict(surface.payload_fields("p", schema, incoming=incoming))


def at_most(limit):
    return Annotated[int, msgspec.Meta(le=limit)]


BREAKING = {
    "renamed argument": (function(lambda a: 0), function(lambda b: 0)),
    "reordered arguments": (function(lambda a, b: 0), function(lambda b, a: 0)),
    "new required argument": (function(lambda a: 0), function(lambda a, *, b: 0)),
    "now keyword only": (function(lambda a: 0), function(lambda *, a: 0)),
    "now positional only": (function(lambda a: 0), function(lambda a, /: 0)),
    "other default": (function(lambda a=1: 0), function(lambda a=2: 0)),
    "lost default": (function(lambda a=1: 0), function(lambda a: 0)),
    "reordered fields": (struct("a", "b"), struct("b", "a")),
    "property made a method": (methods(a=property(id)), methods(a=lambda self: 0)),
    "lost setter": (methods(a=property(id, id)), methods(a=property(id))),
    "new required key": (keys(), keys(("a", int))),
    "other default of a key": (keys(("a", int, 1)), keys(("a", int, 2))),
    "lost choice": (keys(("a", Literal["x", "y"])), keys(("a", Literal["x"]))),
    "lost type": (keys(("a", int | str)), keys(("a", int))),
    "narrower range": (keys(("a", at_most(9))), keys(("a", at_most(8)))),
    "new bound": (keys(("a", int)), keys(("a", at_most(8)))),
    "renamed flag": (command("--a"), command("--b")),
    "new required flag": (command(), command("--a", required=True)),
    "switch takes a value": (command("--a", action="store_true"), command("--a")),
    "reordered positionals": (command("a", "b"), command("b", "a")),
    "field may be null": (payload(("a", int)), payload(("a", int | None))),
    "lost verb": (payload(("a", Literal["x", "y"])), payload(("a", Literal["x"]))),
    "new required field": (payload(incoming=True), payload(("a", int), incoming=True)),
    "no longer retained": ({"t": {"retained": True}}, {"t": {"retained": False}}),
    "lost label": ({"m": {"labels": ["a"]}}, {"m": {"labels": []}}),
    "reordered tuple": (named_tuple("a", "b"), named_tuple("b", "a")),
    "other result code": ({"ok": {"result": 1}}, {"ok": {"result": 0}}),
    "moved column": ({"r": {"columns": ["a", "b"]}}, {"r": {"columns": ["a", "c", "b"]}}),
}
HARMLESS = {
    "new optional argument": (function(lambda a: 0), function(lambda a, b=0: 0)),
    "new default": (function(lambda a: 0), function(lambda a=0: 0)),
    "reordered keywords": (function(lambda *, a, b: 0), function(lambda *, b, a: 0)),
    "new method": (methods(), methods(a=lambda self, b: 0)),
    "new last field": (struct("a"), struct("a", ("b", int, 0))),
    "new choice": (keys(("a", Literal["x"])), keys(("a", Literal["x", "y"]))),
    "wider range": (keys(("a", at_most(8))), keys(("a", at_most(9)))),
    "new flag": (command(), command("--a")),
    "new field going out": (payload(), payload(("a", int))),
}


@pytest.mark.parametrize("change", BREAKING)
def test_a_breaking_change_is_found(change):
    assert surface.breaks(*BREAKING[change])


@pytest.mark.parametrize("change", HARMLESS)
def test_an_addition_passes(change):
    assert surface.breaks(*HARMLESS[change]) == []
