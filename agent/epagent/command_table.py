"""The table of operators' commands.

The command line, the request's schema, the check of its fields, the rules for HTTP and MQTT, and
`epagent.plugin.CommandName` are all made from it. To add a command, add an entry here and write its handler.

`epagent --help` reads this table and must start quickly. So this module imports nothing of epagent, and names
handlers and types as "module:name". A module that begins with a dot is in `epagent.commands`.
"""

import argparse
import importlib
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

# "plugin" stands for the MQTT sink, a station's buttons, and any other plugin that passes commands on.
Transport = Literal["cli", "http", "plugin"]
# Whose work a command is. A viewer's commands change nothing, so they are not recorded as actions.
Role = Literal["viewer", "operator", "setter"]

MAX_SHELVE_SECONDS = 30 * 86400
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


class Argument(NamedTuple):
    """A field of a request. It has the same type in every command that takes it.

    One with a `type` is passed to the handler by keyword, as None or False if the request lacks it.
    One without is a field of `context.Scope`, and the handler reads it through its context.
    """

    name: str
    type: Any = None
    required: bool = False
    # It says what to act on, or not to act after all. A command that ignored it would do something other than
    # was asked, so a command that does not take it is refused. Other unused fields only get a warning.
    binding: bool = False
    flag: str = ""  # "--flag", or the name of a positional; empty if the command line does not offer it
    options: Mapping[str, Any] = {}  # for `add_argument`

    def on_cli(self, flag: str, help: str, **options: Any) -> "Argument":
        """Offers it on the command line. Of the flags with `exclusive=True`, only one may be given."""
        return self._replace(flag=flag, options={"help": help, **options})


class Command:
    """An entry of the table."""

    def __init__(
        self,
        help: str,
        handler: str,
        role: Role,
        *arguments: Argument,
        ignores: tuple[Argument, ...] = (),
        refuses: tuple[Argument, ...] = (),
        transports: tuple[Transport, ...] = ("cli", "http", "plugin"),
        when_stopped: bool = False,
        cli_module: str = "operate",
    ) -> None:
        self.help, self.handler, self.role, self.arguments = help, handler, role, arguments
        self.ignores = ignores  # binding arguments that cannot change what this command does
        self.refuses = refuses  # arguments that are binding for this command alone
        self.transports = transports
        self.when_stopped = when_stopped  # the command line carries it out itself if no daemon runs
        self.cli_module = cli_module  # in `epagent.cli`; "operate" sends the flags and prints the reply


def load(reference: str) -> Any:
    """Imports the handler or the type that the table names."""
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(module, "epagent.commands"), name)


def duration(text: str) -> float:
    """Reads a time such as "15m" from the command line, as seconds."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", text)
    seconds = float(match[1]) * _UNIT_SECONDS[match[2]] if match else 0
    if not 0 < seconds <= MAX_SHELVE_SECONDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time up to 30d, such as 90s, 15m or 8h")
    return seconds


MONITOR = Argument("monitor", binding=True)
RECIPE = Argument("recipe", binding=True)
CYCLE = Argument("cycle", binding=True)
ALARM = Argument("alarm", binding=True)
REVISION = Argument("revision", binding=True)
DRY_RUN = Argument("dry_run", binding=True)
SECONDS = Argument("seconds", ".alarms:ShelveSeconds", required=True, binding=True)
LESSON = Argument("lesson", ".answers:LessonNumbers", binding=True)
ANSWER = Argument("answer", "epagent.store.exported:LessonNumber", binding=True)
RESULTS = Argument("results", ".inspection:Results", required=True, binding=True)
REPLACE = Argument("replace", bool | None)  # false refuses a second answer; see `_Answering` for no value
CANCEL = Argument("cancel", bool, binding=True)
NAME = Argument("name", "epagent.store.exported:FaultName")

_ALL_BINDING = (RECIPE, CYCLE, ALARM, REVISION, DRY_RUN, SECONDS, LESSON, ANSWER, CANCEL)
_A_MONITOR = "a monitor, or MONITOR:MACHINE"
_ANY_MONITORS = MONITOR.on_cli("monitor", f"{_A_MONITOR} (default: all)", nargs="?")
_AN_ALARM = (_ANY_MONITORS, ALARM, CYCLE)
_ONE_MONITOR = MONITOR.on_cli("monitor", f"{_A_MONITOR} (default: the only one)", nargs="?")
_ONE_RECIPE = (
    _ONE_MONITOR,
    RECIPE.on_cli("--recipe", "the recipe (default: that of the latest cycle)"),
    REVISION,
)
_RECIPE_OF_A_FILE = (
    MONITOR.on_cli("--monitor", f"{_A_MONITOR} (default: the only one)"),
    RECIPE.on_cli("--recipe", "the recipe, if the monitor has them"),
    REVISION,
)
_REPLACE = REPLACE.on_cli("--replace", "overrule earlier answers", action="store_true", default=None)
_TEACHING = (
    ALARM.on_cli("--alarm", "all cycles of the latest alarm", action="store_true"),
    RECIPE.on_cli("--recipe", "with --alarm, only the cycles of this recipe"),
    DRY_RUN.on_cli("--dry-run", "only say how many recent verdicts would change", action="store_true"),
    REVISION,
    _REPLACE,
    Argument("alike", bool),  # the cycles are one group, and share one lesson
)
# For commands that replace or delete what was learned. That is too much for a password that a shift shares.
_NOT_OVER_HTTP: tuple[Transport, ...] = ("cli", "plugin")

COMMANDS = {
    "status": Command(
        "Show the state of the running agent's monitors, sources and sinks.",
        "",  # the daemon answers by itself, so that there is an answer when the pipeline is stuck
        "viewer",
        MONITOR.on_cli("monitor", "show only this monitor", nargs="?"),
        ignores=_ALL_BINDING,
        cli_module="status",
    ),
    "ack": Command(
        "Acknowledge an alarm, or a cycle that could not be judged.",
        ".alarms:acknowledge",
        "operator",
        *_AN_ALARM,
        RECIPE,
        ignores=(LESSON, ANSWER, REVISION, SECONDS),
    ),
    "clear": Command(
        "End an alarm now. The next bad cycle raises a new one.",
        ".alarms:clear",
        "operator",
        *_AN_ALARM,
        RECIPE,
        ignores=(LESSON, ANSWER, REVISION, SECONDS),
    ),
    "shelve": Command(
        "Raise no alarms for a set time. Cycles are still judged.",
        ".alarms:shelve",
        "operator",
        *_AN_ALARM,
        SECONDS.on_cli("--for", "such as 15m", type=duration, required=True, metavar="TIME"),
        ignores=(LESSON, ANSWER, REVISION),
    ),
    "unshelve": Command(
        "End shelving early.",
        ".alarms:unshelve",
        "operator",
        _ANY_MONITORS,
        ignores=(RECIPE, CYCLE, ALARM, LESSON, ANSWER, REVISION, SECONDS),
    ),
    "accept": Command(
        "Say that cycles were good, so that similar cycles pass.",
        ".answers:accept",
        "setter",
        _ONE_MONITOR,
        CYCLE.on_cli("cycle", "ids of cycles or verdicts (default: the latest that alarmed)", nargs="*"),
        *_TEACHING,
        refuses=(NAME,),  # a fault's name shows that `reject` was meant
        when_stopped=True,
        cli_module="teach",
    ),
    "reject": Command(
        "Say that cycles were bad, so that similar cycles alarm.",
        ".answers:reject",
        "setter",
        _ONE_MONITOR,
        CYCLE.on_cli("cycle", "ids of cycles or verdicts", nargs="*"),
        *_TEACHING,
        NAME.on_cli("--name", "the plant's word for the fault"),
        when_stopped=True,
        cli_module="teach",
    ),
    "answer": Command(
        "Take an inspection's results, by the parts' ids.",
        ".inspection:answer",
        "setter",
        _ONE_MONITOR,
        RESULTS,
        DRY_RUN.on_cli("--dry-run", "only say what would be taken", action="store_true"),
        _REPLACE,
        when_stopped=True,
        cli_module="answer",
    ),
    "dismiss": Command(
        "Take cycles off the page's Review list, and teach nothing.",
        ".answers:dismiss",
        "setter",
        *_ONE_RECIPE,
        CYCLE._replace(required=True),
        CANCEL,
        REPLACE,
        transports=("http", "plugin"),
    ),
    "lessons": Command(
        "List the cycles that were accepted or rejected.",
        ".answers:list_lessons",
        "viewer",
        *_ONE_RECIPE,
        ignores=_ALL_BINDING,
        when_stopped=True,
        cli_module="teach",
    ),
    "undo": Command(
        "Take back lessons, by their numbers, or a whole answer.",
        ".answers:undo",
        "setter",
        *_ONE_RECIPE,
        LESSON.on_cli("lesson", "numbers from `epagent lessons`", nargs="*", type=int),
        ANSWER.on_cli("--answer", "a whole answer, by the number in its reply", type=int, metavar="N"),
        when_stopped=True,
        cli_module="teach",
    ),
    "relearn": Command(
        "Learn a new baseline from the next cycles, as after a tool change.",
        ".baselines:relearn",
        "setter",
        *_ONE_RECIPE,
        Argument("pause", bool).on_cli(
            "--pause", "do not judge by the old baseline meanwhile", exclusive=True
        ),
        CANCEL.on_cli("--cancel", "stop relearning, and keep the old baseline", exclusive=True),
    ),
    "rollback": Command(
        "Undo the latest accept or reject, or else go back to the previous baseline.",
        ".baselines:roll_back",
        "setter",
        *_ONE_RECIPE,
        Argument("whole", bool).on_cli(
            "--whole", "go to the previous baseline, with the lessons that it had"
        ),
    ),
    "forget": Command(
        "Delete a recipe's or a machine's baselines, to make room for another.",
        ".baselines:forget",
        "setter",
        _ONE_MONITOR,
        RECIPE.on_cli("--recipe", "the recipe"),
        REVISION,
        transports=_NOT_OVER_HTTP,
    ),
    "export": Command(
        "Write a baseline to a file.",
        ".baselines:export_baseline",
        "setter",
        *_RECIPE_OF_A_FILE,
        ignores=_ALL_BINDING,
        when_stopped=True,
        cli_module="transfer",
    ),
    "import": Command(
        "Install a baseline from a file.",
        ".baselines:import_baseline",
        "setter",
        *_RECIPE_OF_A_FILE,
        Argument("baseline", "epagent.store.exported:Exported", required=True),
        Argument("keep_faults", bool),
        transports=_NOT_OVER_HTTP,
        when_stopped=True,
        cli_module="transfer",
    ),
    "restore": Command(
        "Put a backup's baselines and history back, also while the agent runs.",
        ".restore:restore",
        "setter",
        transports=("cli",),
        when_stopped=True,
        cli_module="backup",
    ),
}
