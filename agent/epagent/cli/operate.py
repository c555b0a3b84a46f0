"""Gives `reload` and the commands of `command_table.py` their flags, sends them, and prints the reply."""

import argparse
from typing import Any

from epagent.cli.client import report, send, send_to_running
from epagent.cli.common import add_config, add_json, config_of
from epagent.command_table import COMMANDS
from epagent.commands.control_socket import RELOAD
from epagent.commands.request import make_request


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    if command != "reload":
        add_table_arguments(parser, command)
    add_json(parser, "the reply")


def add_table_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    """Adds those of the command's arguments that the table offers on the command line."""
    group = None
    for argument in (each for each in COMMANDS[command].arguments if each.flag):
        keywords = dict(argument.options)
        if argument.flag.startswith("-"):
            keywords["dest"] = argument.name
        if argument.type is bool:
            keywords["action"] = "store_true"
        if keywords.pop("exclusive", False):
            group = group or parser.add_mutually_exclusive_group()
            group.add_argument(argument.flag, **keywords)
        else:
            parser.add_argument(argument.flag, **keywords)


def fields_in(options: argparse.Namespace) -> dict[str, Any]:
    """The request's fields that the user has given."""
    names = (argument.name for argument in COMMANDS[options.command].arguments if argument.flag)
    return {name: value for name in names if (value := getattr(options, name)) not in (None, [])}


def run(options: argparse.Namespace) -> None:
    if options.command == "reload":
        reply = send_to_running(options.config, RELOAD)
    elif COMMANDS[options.command].when_stopped:
        reply = send(config_of(options), make_request(options.command, **fields_in(options)))
    else:
        reply = send_to_running(options.config, make_request(options.command, **fields_in(options)))
    report(reply, as_json=options.json)
