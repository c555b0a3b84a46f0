"""`epagent reload`, which has the running daemon read its configuration again."""

import argparse

from epagent.cli.client import report, send_to_running
from epagent.cli.common import add_config, add_json
from epagent.commands.control_socket import RELOAD


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    report(send_to_running(options.config, RELOAD), as_json=options.json)
