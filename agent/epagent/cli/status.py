"""`epagent status`, which prints the state of the running daemon."""

import argparse
from collections.abc import Iterator

import msgspec

from epagent.cli.client import report, send_to_running
from epagent.cli.common import add_config, add_json, printable
from epagent.cli.operate import add_table_arguments
from epagent.commands.request import Request
from epagent.plugin import MonitorState, Status
from epagent.wording import counted, with_fault

_MOST_QUESTIONS = 40


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    add_table_arguments(parser, command)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    reply = send_to_running(options.config, Request("status", options.monitor))
    if options.json or not reply["ok"]:
        report(reply, as_json=options.json)
    else:
        print("\n".join(map(printable, _lines(reply["agent"], msgspec.convert(reply, Status)))))


def reason_of(monitor: MonitorState) -> str:
    """The text that follows the name of a monitor's state."""
    fault = monitor.alarm.fault if monitor.alarm and monitor.state == "alarm" else None
    return f": {with_fault(monitor.reason, fault)}" if monitor.reason else ""


def _lines(agent: str, status: Status) -> Iterator[str]:
    health = status.health
    yield f"agent {agent}, epagent {health.version}"
    yield from (f"  Problem: {problem}" for problem in (health.fault, *health.warnings) if problem)
    for name, monitor in status.monitors.items():
        yield f"monitor {name}: {monitor.state.upper()}{reason_of(monitor)}"
        yield from (f"  {line}" for line in _details(monitor))
    for kind, links in (("source", health.sources), ("sink", health.sinks)):
        for name, link in links.items():
            rate = f", {link.rate:g} polls a second" if link.rate else ""
            yield f"{kind} {name}: {'up' + rate if link.up else 'DOWN: ' + (link.problem or 'starting')}"
    for name, size in health.waiting_bytes.items():
        yield f"waiting at source {name}: {counted(size, 'byte')} of an unfinished reading"
    for where, counts in health.refused.items():
        yield f"not used at {where}: {', '.join(f'{count} {reason}' for reason, count in counts.items())}"


def other_reasons(monitor: MonitorState) -> list[str]:
    """A line for each reason after the first, which gives the monitor its state."""
    return [f"also {each.state.upper()}: {each.reason}" for each in monitor.reasons[1:]]


def _details(monitor: MonitorState) -> Iterator[str]:
    yield from other_reasons(monitor)
    yield (
        f"{counted(monitor.cycles, 'cycle')}, {monitor.results.get('alarm', 0)} alarmed, "
        f"{monitor.results.get('invalid', 0)} not judged"
    )
    if last := monitor.last:
        score = "" if last.score is None else f", score {last.score:.2f}"
        yield with_fault(f"latest: cycle {last.cycle} at {last.time}, {last.result}{score}", last.fault)
    if alarm := monitor.alarm:
        yield f"alarm since {alarm.since}, {'acknowledged' if alarm.acknowledged else 'not acknowledged'}"
    if monitor.shelved_until:
        yield f"shelved until {monitor.shelved_until}"
    if monitor.account and monitor.account.made_up_ids:
        yield f"{counted(monitor.account.made_up_ids, 'cycle')} came without a usable id"
    if monitor.lessons:
        yield f"{counted(monitor.lessons, 'lesson')} in force"
    counts = monitor.answers
    bad, good = counts.escapes + counts.caught, counts.false_alarms + counts.passed
    if bad or good:
        yield (
            f"answered: {counts.escapes} of {counted(bad, 'bad cycle')} had passed (escapes), "
            f"{counts.false_alarms} of {counted(good, 'good cycle')} had alarmed (false alarms)"
        )
    for question in monitor.questions[:_MOST_QUESTIONS]:
        recipe = f" of recipe {question.recipe}" if question.recipe else ""
        asked = f"Question: was cycle {question.cycle}{recipe} good?"
        yield f"{asked} It was set aside: {question.reason} (id {question.id})"
    if count := len(monitor.questions):
        yield f"{counted(count, 'set-aside cycle')} to answer, with `epagent accept` or `reject` and the id"
    yield from (f"Notice: {notice}" for notice in monitor.notices)
    for warning in monitor.warnings:
        if not any(question.reason in warning for question in monitor.questions[:_MOST_QUESTIONS]):
            yield f"Warning: {warning}"
