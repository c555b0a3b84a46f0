"""Describes the public surface as sections of entries, and finds what would break a program written for one.

An entry's name is its path, such as "epagent > Detector > fit > seed". Its value holds what is promised.
"""

import argparse
import inspect
import itertools
import json
import os
from contextlib import suppress
from functools import partial
from importlib import import_module, metadata
from typing import Literal, get_args, get_origin
from unittest import mock

import msgspec
from msgspec import inspect as types

from epagent import Detector
from epagent.cli import main

# The only private import: no public way tells the defaults of the core's keys.
from epagent.config.settings import AgentSettings, MonitorSettings, SourceKeys, WebSettings
from epagent.plugin import Sink, Source
from tests.released import HERE, STEP, served
from tests.released.plant import LEARN, stroke
from tests.support.agents import epagent

LOWER_BOUNDS = ("ge", "gt", "min_length", "minimum", "exclusiveMinimum", "minItems")
UPPER_BOUNDS = ("le", "lt", "max_length", "maximum", "maxLength", "maxItems")
MAY_GROW = ("choices", "accepts", "passed", "bases", "labels", "limits", "written before done")
# Ways to write an address, from each driver's manual.
ADDRESSES = {
    "modbus": [
        *(f"7:{kind}" for kind in ("u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64", "bit0", "bit15")),
        *("100:f32[15]", "20:text[12]", "input:0:i16", "coil:5", "discrete:5"),
    ],
    "s7": [
        *(f"DB10.2:{sign}{bits}" for sign in "iu" for bits in (8, 16, 32, 64)),
        *(f"DB10.2:{sign}{size}INT" for sign in ("", "U") for size in ("S", "", "D", "L")),
        *(f"DB10.2:{kind}" for kind in ("f32", "f64", "REAL", "LREAL", "BYTE", "WORD", "DWORD", "LWORD")),
        *("%DB10.DBW2:Int", "DB10.2.0:Int", "DB10.100:f32[15]", "P#DB10.DBX100.0:Array[0..14] of Real"),
        *("DB10.4.3:bool", "%DB10.DBX4.3", "DB10.6:text[20]", "DB10.6.0:String[20]", "DB10.6:STRING"),
        *("DB10.6:char[20]", "DB10.6.0:Array[1..20] of Char", "M20:f32", "%MD20:Real", "%M3.1", "I64:i16"),
        *("%IW64:Int", "EW64:Int", "%I0.0", "Q0.1:bool", "%Q0.1", "A0.1"),
    ],
    "opcua": [
        *("s=Counter", "i=1001", "g=09087e75-8e5e-499b-954f-f2a9603db28a", "b=cHJlc3M="),
        *('s="Press"."Counter"', "nsu=urn:example:press;s=Counter", "ns=0;i=2259"),
    ],
}
DRIVER_KEYS = {"modbus": {"word_order": "big"}, "s7": {}, "opcua": {"namespace": "urn:example:press"}}


def breaks(released, present):
    """Compares one section. Additions pass, unless an old program would have to supply them."""
    problems = [f"{name} is gone" for name in released if name not in present]
    for name, now in present.items():
        before = released.get(name)
        if before is None:
            if now.get("required") and name.rpartition(STEP)[0] in released:
                problems.append(f"{name} is new and required")
            continue
        for fact in sorted(before.keys() | now.keys()):
            if not _is_compatible(fact, before, now):
                problems.append(f"{name}: {fact} was {before.get(fact)!r}, and is {now.get(fact)!r}")
    return problems


def _is_compatible(fact, before, now):
    old, new = before.get(fact), now.get(fact)
    if fact == "required":
        return old or not new
    if fact in (*LOWER_BOUNDS, *UPPER_BOUNDS, "choices") and None in (old, new):
        return new is None
    if fact not in before or fact not in now:
        return fact not in before
    if fact in LOWER_BOUNDS:
        return new <= old
    if fact in UPPER_BOUNDS:
        return new >= old
    if fact == "columns":
        return new[: len(old)] == old
    return set(old) <= set(new) if fact in MAY_GROW else old == new


def _plain(value):
    """A struct stands for its fields' defaults, which have entries of their own."""
    return (
        "its fields' defaults"
        if isinstance(value, msgspec.Struct)
        else msgspec.to_builtins(value, enc_hook=str)
    )


def _default(field):
    if field.required:
        return {"required": True}
    if field.default_factory is msgspec.NODEFAULT:
        return {"default": _plain(field.default)}
    made = field.default_factory()
    return {"default": "the time" if isinstance(made, float) else _plain(made)}


def parameters(path, function):
    for position, parameter in enumerate(
        p for p in inspect.signature(function).parameters.values() if p.name != "self"
    ):
        if parameter.name.startswith("_"):
            continue
        ways = parameter.kind.name.lower().split("_or_")
        facts = {"passed": [way.removesuffix("_only") for way in ways]}
        if "positional" in facts["passed"]:
            facts["position"] = position
        if parameter.default is not parameter.empty:
            facts["default"] = _plain(parameter.default)
        elif not parameter.kind.name.startswith("VAR"):
            facts["required"] = True
        yield path + STEP + parameter.name, facts


def _members_of(kind):
    return kind.types if isinstance(kind, types.UnionType) else (kind,)


def _inner_structs(kind):
    for member in _members_of(kind):
        if isinstance(member, types.StructType):
            yield member
        elif inner := getattr(member, "value_type", None) or getattr(member, "item_type", None):
            yield from _inner_structs(inner)


def _struct_fields(path, struct):
    by_position = struct.cls.__match_args__
    for field in struct.fields:
        position = {"position": by_position.index(field.name)} if field.name in by_position else {}
        yield path + STEP + field.name, position | _default(field)
        for inner in _inner_structs(field.type):
            yield from _struct_fields(path + STEP + field.name, inner)


def python_object(path, thing):
    if inspect.isroutine(thing):
        yield path, {"is": "coroutine" if inspect.iscoroutinefunction(thing) else "function"}
        yield from parameters(path, thing)
    elif inspect.isclass(thing):
        yield from _python_class(path, thing)
    elif get_origin(thing) is Literal:
        yield path, {"is": "value", "choices": list(get_args(thing))}
    else:
        yield path, {"is": "value"}


def _python_class(path, cls):
    builtin_bases = [base for base in cls.__mro__ if base.__module__ == "builtins"]
    yield path, {"is": "class", "bases": [base.__name__ for base in builtin_bases]}
    names = {*dir(cls), *(name for base in cls.__mro__ for name in inspect.get_annotations(base))}
    names -= {name for base in builtin_bases for name in dir(base)}
    if issubclass(cls, msgspec.Struct):
        yield from _struct_fields(path, types.type_info(cls))
        names -= set(cls.__struct_fields__)
    elif issubclass(cls, tuple):
        yield from parameters(path, cls)
        names -= set(cls._fields)
    elif inspect.isfunction(cls.__init__) and not getattr(cls, "_is_protocol", False):
        yield from parameters(path, cls.__init__)
    for name in sorted(name for name in names if not name.startswith("_")):
        member, entry = getattr(cls, name, None), path + STEP + name
        if inspect.isroutine(member):
            (_, facts), *arguments = python_object(entry, member)
            if name in getattr(cls, "__abstractmethods__", ()):
                facts["required"] = True
            if inspect.ismethod(member):
                facts["on_class"] = True
            yield from [(entry, facts), *arguments]
        else:
            yield entry, {"is": "attribute"} | ({"settable": True} if getattr(member, "fset", None) else {})


def _python():
    for module in map(import_module, ("epagent", "epagent.plugin", "epagent.plugin.testing")):
        for name in module.__all__:
            yield from python_object(module.__name__ + STEP + name, getattr(module, name))
    yield from python_object("epagent > __version__", import_module("epagent").__version__)
    for base in (Source, Sink):
        plugin = type("Plugin", (base,), dict.fromkeys(base.__abstractmethods__))(None, None)
        for name in (name for name in vars(plugin) if not name.startswith("_")):
            yield STEP.join(("epagent.plugin", base.__name__, name)), {"is": "attribute"}
    report = Detector.fit([stroke(number) for number in range(LEARN)]).report
    for name in (name for name in dir(report) if not name.startswith("_")):
        yield f"Detector.report{STEP}{name}", {"is": type(getattr(report, name)).__name__}


def _package():
    distribution = metadata.distribution("epagent")
    yield from ((point.group + STEP + point.name, {}) for point in distribution.entry_points)
    yield from (("extras" + STEP + extra, {}) for extra in distribution.metadata.get_all("Provides-Extra"))


class _Parsed(Exception):
    pass


def _parser(*words):
    """The parser that `main` builds for these words, taken before anything runs."""
    with (
        mock.patch.dict(os.environ),
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=_Parsed) as parse,
        suppress(_Parsed),
    ):
        os.environ.pop("EPAGENT_CONFIG", None)
        main(list(words))
    return parse.call_args.args[0]


def _commands_of(parser):
    return next(action.choices for action in parser._actions if action.nargs == argparse.PARSER)


def command_line(path, parser):
    yield path, {}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in (action for action in parser._actions if action.nargs != argparse.PARSER):
        counts = {None: ["one"], "?": ["one"], "+": ["one", "many"], "*": ["one", "many"], 0: ["none"]}
        facts = {"accepts": counts.get(action.nargs, [action.nargs])}
        if action.required and action.nargs != "*":
            facts["required"] = True
        elif action.default not in (None, argparse.SUPPRESS):
            facts["default"] = _plain(action.default)
        if action.choices:
            facts["choices"] = list(action.choices)
        if action.option_strings:
            yield from ((path + STEP + flag, facts) for flag in action.option_strings)
        else:
            yield path + STEP + action.dest, facts | {"position": positionals.index(action)}


def _commands():
    yield from command_line("epagent", _parser())
    for command in _commands_of(_parser()):
        yield from command_line(f"epagent {command}", _commands_of(_parser(command))[command])


def _accepted(path, kind, facts):
    """Entries for a key, and for whatever may be inside it."""
    members = _members_of(kind)
    facts["accepts"] = sorted({_type_name(member) for member in members})
    yield path, facts
    for member in members:
        facts |= _bounds(lambda bound, member=member: getattr(member, bound, None))
        if isinstance(member, types.LiteralType):
            facts["choices"] = [*facts.get("choices", ()), *member.values]
        elif isinstance(member, types.StructType):
            for field in member.fields:
                yield from _accepted(path + STEP + field.encode_name, field.type, _default(field))
        elif inner := getattr(member, "value_type", None) or getattr(member, "item_type", None):
            yield from _accepted(path + STEP + "*", inner, {})


def _bounds(value_of):
    return {bound: value_of(bound) for bound in LOWER_BOUNDS + UPPER_BOUNDS if value_of(bound) is not None}


def _type_name(kind):
    if isinstance(kind, types.LiteralType):
        return type(kind.values[0]).__name__
    name = type(kind).__name__.removesuffix("Type").lower()
    return {"custom": "str", "vartuple": "list", "tuple": "list", "struct": "table", "dict": "table"}.get(
        name, name
    )


def settings_keys(path, settings_type):
    return _accepted(path, types.type_info(settings_type), {})


def _configuration():
    tables = {"agent": AgentSettings, "web": WebSettings, "sources": SourceKeys, "monitors": MonitorSettings}
    for point in metadata.distribution("epagent").entry_points:
        if point.group.startswith("epagent."):
            tables[f"{point.name} {point.group.removeprefix('epagent.')}"] = point.load().settings_type
    for path, settings_type in tables.items():
        yield from settings_keys(path, settings_type)
    yield f"gpio sinks{STEP}chip{STEP}by its name", tables["gpio sinks"].spell_out({"chip": "gpiochip4"})


def _addresses():
    """Where each lies, and whether it can be written."""
    for driver, addresses in ADDRESSES.items():
        settings_type = metadata.entry_points(group="epagent.sources")[driver].load().settings_type
        keys = {"host": "127.0.0.1", "rate": 1, "read": {"force": addresses[0]}} | DRIVER_KEYS[driver]
        settings = msgspec.convert(keys, settings_type)
        for address, way in itertools.product(addresses, ("read", "write")):
            with suppress(ValueError):
                place = settings.place(address, written=way == "write")
                facts = {name: getattr(place, name) for name in ("start", "end", "type", "is_array")}
                yield STEP.join((driver, address, way)), facts


def payload_fields(path, schema, *, incoming, definitions=None, facts=None):
    """What comes in may take more types later. What goes out may not."""
    definitions, facts = definitions or schema.get("$defs", {}), facts or {}
    members = [
        definitions[member["$ref"].rpartition("/")[2]] if "$ref" in member else member
        for member in schema.get("anyOf", [schema])
    ]
    facts["accepts" if incoming else "gives"] = sorted({member.get("type", "string") for member in members})
    yield path, facts
    for member in members:
        if choices := member.get("enum") or member.get("propertyNames", {}).get("enum"):
            facts["choices"] = choices
        if incoming:
            facts |= _bounds(member.get)
        inner = member.get("items") or member.get("additionalProperties")
        for name, field in (member.get("properties", {}) | ({"*": inner} if inner else {})).items():
            known = {"default": field["default"]} if incoming and "default" in field else {}
            if name in member.get("required", ()) and incoming:
                known["required"] = True
            yield from payload_fields(
                path + STEP + name, field, incoming=incoming, definitions=definitions, facts=known
            )


def _payloads():
    for path in sorted((HERE.parents[1] / "docs/schemas").glob("*.json")):
        schema = json.loads(path.read_text())
        if "openapi" in schema:
            yield from _api(schema)
        else:
            yield from payload_fields(path.stem, schema, incoming=path.stem == "command")


def _api(document):
    """The parameters and answers of the routes that read. A command is held by its own schemas."""
    fields = partial(payload_fields, definitions=document["components"]["schemas"])
    for route, methods in document["paths"].items():
        yield route, {}
        if read := methods.get("get"):
            for parameter in read.get("parameters", ()):
                facts = {"required": True} if parameter["required"] else {}
                yield from fields(
                    route + STEP + parameter["name"], parameter["schema"], incoming=True, facts=facts
                )
            answer = read["responses"]["200"]["content"]["application/json"]["schema"]
            yield from fields(f"{route}{STEP}the answer", answer, incoming=False)


def _environment(scratch):
    """Only the variables that are seen to take effect."""
    config = scratch / "environment.toml"
    config.write_text(served.CONFIG.replace(', state_dir = "state"', ""))
    variables = {"EPAGENT_CONFIG": str(config), "STATE_DIRECTORY": str(scratch / "from-systemd")}
    if "from-systemd" in epagent("status", status=3, env=os.environ | variables).stderr:
        yield from ((name, {}) for name in variables)
    if "numpy" in epagent("--version", env=os.environ | {"EPAGENT_KERNEL": "numpy"}).stdout:
        yield "EPAGENT_KERNEL", {}


def describe(scratch):
    sections = {
        "python": _python(),
        "package": _package(),
        "commands": _commands(),
        "configuration": _configuration(),
        "addresses": _addresses(),
        "payloads": _payloads(),
        "environment": _environment(scratch),
    }
    described = {name: dict(entries) for name, entries in sections.items()} | served.describe(scratch)
    return json.loads(json.dumps(described))


def as_json(described):
    """One entry on each line."""
    sections = (
        f' "{section}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(facts)}" for name, facts in entries.items())
        + "\n }"
        for section, entries in described.items()
    )
    return "{\n" + ",\n".join(sections) + "\n}\n"
