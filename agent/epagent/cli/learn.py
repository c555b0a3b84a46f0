"""`epagent learn`, which makes a baseline from recorded cycles."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
from tqdm import tqdm

from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of, printable, require_monitor, write_file
from epagent.cli.failure import USAGE, Failure
from epagent.cli.labels import Labels, add_label_arguments
from epagent.cli.learning_cycles import MOST_BAD, Collected, Key, collect
from epagent.cli.operate import add_table_arguments
from epagent.cli.recordings import Recordings, add_recordings
from epagent.cli.unused_input import UnusedInput, remark
from epagent.clock import timestamp
from epagent.commands.replies import Reply, title
from epagent.commands.request import make_request
from epagent.config.settings import MAX_LEARN, Config, MonitorSettings
from epagent.core.detector import NAME_LENGTH
from epagent.monitor.baseline import Learned, fit_baseline
from epagent.monitor.left_out import LeftOutResult, leave_out_in_turn
from epagent.monitor.lessons import with_lessons
from epagent.plugin.outputs import CycleVerdict, Question
from epagent.store.exported import Exported
from epagent.store.records import (
    Answer,
    AnswerKind,
    Baseline,
    Design,
    Material,
    Recording,
    id_without_verdict,
)

_MOST_LISTED = 12  # stretches of cycles in a sentence


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_table_arguments(parser, "import")
    parser.add_argument(
        "--cycles",
        type=int,
        default=MAX_LEARN,
        metavar="N",
        help=f"use only the first N (at most {MAX_LEARN})",
    )
    parser.add_argument(
        "--bad",
        nargs="+",
        action="append",
        metavar="DATA",
        help="recordings of bad cycles, to teach as faults",
    )
    parser.add_argument("--name", action="append", help="the fault's name; give one for each --bad, or none")
    add_label_arguments(parser, "FIELD", required=False)
    parser.add_argument(
        "--report", type=Path, metavar="FILE", help="draw the set-aside cycles, as one HTML file"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the baseline for `import`, and install nothing",
    )
    add_json(parser, "a line for each baseline")


def run(options: argparse.Namespace) -> None:
    if not 0 < options.cycles <= MAX_LEARN:
        raise Failure(f"--cycles goes up to {MAX_LEARN}", USAGE)
    config = config_of(options)
    require_monitor(config, options.monitor)
    if options.name and len(options.name) != len(options.bad or ()):
        raise Failure("give one --name for each --bad, or none", USAGE)
    if any(len(name) > NAME_LENGTH for name in options.name or ()):
        raise Failure(f"--name takes up to {NAME_LENGTH} characters", USAGE)
    if bool(options.label) != bool(options.good):
        raise Failure("give --label and --good together", USAGE)
    labels = Labels(options.good) if options.label else None
    collected = _usable(Recordings(config, options), options, options.cycles, "cycles", labels)
    if options.output and len(collected.found) > 1:
        raise Failure("the files hold several baselines; pick one with --monitor and --recipe", USAGE)
    faults, learned = _faults(config, options, collected), {}
    for key, cycles in collected.found.items():
        learned[key] = _learn(config, options, key, Material(cycles, faults.get(key, [])))
    if options.report:
        write_file(options.report, _drawn(config, learned).encode())


def _learn(config: Config, options: argparse.Namespace, key: Key, material: Material) -> Learned:
    """Fits one baseline here, to be sure of it, and then installs it or writes it to a file."""
    (monitor, recipe), settings = key, config.monitors[key[0].partition(":")[0]]
    try:
        Exported.of(Design.of(settings), material)  # a baseline that is too large fails before the long fit
        baseline = fitted(monitor, settings, material.cycles)
        if material.answered:
            with _progress(f"trying {monitor}") as progress:
                good, bad = leave_out_in_turn(settings, material, baseline, progress)
        whole = _with_labelled_good(key, material, baseline) if options.label else material
        derived, exported = with_lessons(settings, baseline, whole), Exported.of(baseline.design, whole)
    except ValueError as error:
        raise Failure(f"{monitor}: {error}") from None
    if options.output:
        write_file(options.output, msgspec.json.encode(exported))
        found = derived.detector.report
        questions = [
            Question(id_without_verdict(monitor, cycle), cycle.id, recipe, reason)
            for cycle, reason in derived.learned.questions(found)
        ]
        warnings = list(
            filter(None, [*derived.learned.warnings(found), derived.learned.doubt(found), *derived.warnings])
        )
        reply: Reply = {"ok": True, "message": f"{monitor}: {found.summary}", "warnings": warnings}
        reply["questions"] = msgspec.to_builtins(questions)
    else:
        request = make_request(
            "import", monitor=monitor, recipe=recipe or None, baseline=exported, keep_faults=True
        )
        reply = send(config, request)
    learned, skipped = derived.learned, set(reply.get("skipped", ()))
    if skipped:  # only the agent knows its taught faults, so its fit differs from the one made here
        rest = [cycle for cycle in material.cycles if id_without_verdict(monitor, cycle) not in skipped]
        learned = Learned(fitted(monitor, settings, rest))
    if reply["ok"]:
        reply["skipped"] = [c.id for c in material.cycles if id_without_verdict(monitor, c) in skipped]
        reply["message"] += _cycles_used(reply, material, learned)
        if material.answered:
            reply["message"] += f" {_in_words(good, 'good', 'pass')} {_in_words(bad, 'bad', 'alarm')}"
            reply["left_out"] = {"good": good._asdict(), "bad": bad._asdict()}
    if reply["ok"] and not options.json:  # the questions below say the same
        reasons = [question["reason"] for question in reply.get("questions", ())]
        reply["warnings"] = [each for each in reply["warnings"] if not any(why in each for why in reasons)]
    report(reply, as_json=options.json)
    if not options.json:
        _ask(reply.get("questions", []), monitor, options)
    return learned


def fitted(monitor: str, settings: MonitorSettings, cycles: Sequence[Recording]) -> Baseline:
    with _progress(f"learning {monitor}") as progress:
        return fit_baseline(settings, cycles, "learned", progress)


def _cycles_used(reply: Reply, material: Material, learned: Learned) -> str:
    """Adds the cycles' ids to the reply, and returns sentences about them."""
    cycles, set_aside = learned.baseline.cycles, learned.reasons()
    reply["used"] = [cycle.id for at, cycle in enumerate(cycles) if at not in set_aside]
    reply["set_aside"] = [cycles[at].id for at in set_aside]
    reply["taught"] = [cycle.id for _, cycle in material.answered]
    words = f" Cycles used: {_stretches(reply['used'])}."
    headings = {
        "skipped": "Skipped, as like a taught fault",
        "set_aside": "Set aside",
        "taught": "Taught as bad",
    }
    for field, heading in headings.items():
        words += f" {heading}: {_stretches(reply[field])}." if reply[field] else ""
    return words


def _stretches(ids: Sequence[str]) -> str:
    """Such as "S1 to S40, S42, S44 to S90". Many stretches are summed up."""
    stretches: list[list[str]] = []
    for each in ids:
        if stretches and _follows(each, stretches[-1][-1]):
            stretches[-1].append(each)
        else:
            stretches.append([each])
    if len(stretches) > _MOST_LISTED:
        return f"{len(ids)} from {ids[0]} to {ids[-1]} (--json lists them)"
    return ", ".join(f"{each[0]} to {each[-1]}" if len(each) > 2 else ", ".join(each) for each in stretches)


def _follows(one: str, before: str) -> bool:
    stem = before.rstrip("0123456789")
    number = before[len(stem) :]
    return bool(number) and one == f"{stem}{int(number) + 1:0{len(number)}}"


def _ask(questions: Sequence[dict[str, str]], monitor: str, options: argparse.Namespace) -> None:
    for question in questions:
        print(printable("Was cycle {cycle} good? It was set aside: {reason} (id {id})".format(**question)))
    if questions:
        when = "After the import, answer" if options.output else "Answer"
        print(
            f"Such cycles alarm until they are accepted. {when} with `epagent accept {monitor} ID` or "
            f"`epagent reject {monitor} ID`."
            + ("" if options.report else " --report FILE draws their curves.")
        )


def _drawn(config: Config, baselines: dict[Key, Learned]) -> str:
    """A page with each set-aside cycle, drawn over the band of the cycles that were used."""
    from epagent.web import charts  # it is slow to load, and seldom needed
    from epagent.web.templating import Chapter, report

    chapters, summary = [], []
    for (monitor, recipe), learned in baselines.items():
        settings, set_aside = config.monitors[monitor.partition(":")[0]], learned.reasons()
        cycles, drawn = learned.baseline.cycles, []
        band = charts.Band.of(
            settings, [cycle.curves for at, cycle in enumerate(cycles) if at not in set_aside]
        )
        for cycle, reason in learned.set_aside():
            name = id_without_verdict(monitor, cycle)
            verdict = CycleVerdict(
                name, monitor, cycle.id, "", "learning", None, f"{reason} (id {name})", recipe
            )
            drawn.append((verdict, charts.cycle(settings, verdict, cycle.curves, band)))
        summary.append(f"{title(monitor, recipe)}: {len(set_aside)} of {len(cycles)} cycles were set aside.")
        chapters.append(Chapter(monitor, [], {}, drawn, ""))
    return report(config.agent.name, summary, chapters, title="Set-aside cycles")


def _answer(key: Key, cycle: Recording, kind: AnswerKind, name: str | None, lesson: int, by: str) -> Answer:
    about = *key, id_without_verdict(key[0], cycle), cycle.id, ""
    return Answer(*about, kind, name, lesson=lesson, via="import", by=by, time=timestamp())


def _with_labelled_good(key: Key, material: Material, baseline: Baseline) -> Material:
    """A set-aside cycle that is labelled good has its answer already."""
    lesson = max((answer.lesson or 0 for answer, _ in material.answered), default=0) + 1
    cycles = [cycle for cycle, _ in Learned(baseline).set_aside()]
    accepted = [(_answer(key, cycle, "accept", None, lesson, "learn --label"), cycle) for cycle in cycles]
    return material._replace(answered=[*material.answered, *accepted])


def _faults(
    config: Config, options: argparse.Namespace, collected: Collected
) -> dict[Key, list[tuple[Answer, Recording]]]:
    """The bad cycles. Those with one label share a lesson, and each from `--bad` has its own."""
    faults: dict[Key, list[tuple[Answer, Recording]]] = {key: [] for key in collected.found}
    for key, labelled in collected.bad.items():
        if key not in faults:
            remark(f"{title(*key)} is not learned, as none of its cycles is labelled good")
            continue
        for lesson, name in enumerate(dict.fromkeys(name for _, name in labelled), 1):
            cycles = [cycle for cycle, own in labelled if own == name]
            faults[key] += ((_answer(key, c, "reject", name, lesson, "learn --label"), c) for c in cycles)
    for at, files in enumerate(options.bad or ()):
        recordings = Recordings(config, argparse.Namespace(**vars(options) | {"data": files}))
        most, name = MOST_BAD // len(options.bad), options.name[at] if options.name else None
        for key, cycles in _usable(recordings, options, most, "bad cycles", bad_files=files).found.items():
            if key not in faults:
                raise Failure(f"there are bad cycles of {title(*key)}, but no good ones")
            good_data = {cycle.data for cycle in collected.found[key]}
            for cycle in cycles:
                if cycle.data in good_data:
                    raise Failure(f"the bad cycle {cycle.id} is among the good ones too")
                lesson = (faults[key][-1][0].lesson or 0) + 1 if faults[key] else 1
                faults[key].append((_answer(key, cycle, "reject", name, lesson, "learn --bad"), cycle))
    return faults


def _usable(
    recordings: Recordings,
    options: argparse.Namespace,
    most: int,
    what: str,
    labels: Labels | None = None,
    bad_files: Sequence[str] = (),
) -> Collected:
    """Collects cycles, and tells the user of those that are not used. Fails if none is."""
    complaints = UnusedInput()
    collected = collect(recordings, options, most, complaints, labels, are_bad=bool(bad_files))
    complaints.release()
    if labels and (collected.found or collected.bad or labels.without_result):
        labels.check(f"--label {options.label}")
        remark(f"read the labels {labels}")
    if collected.surplus:
        remark(f"learning from the first {most} {what}; {collected.surplus} more are not used")
    if complaints.counts:
        remark(complaints.summary())
    if not collected.found:
        files = f"--bad {' '.join(bad_files)} holds" if bad_files else "the files hold"
        raise Failure(complaints.blaming(f"{files} no usable cycle", collected.silence))
    return collected


@contextmanager
def _progress(title: str) -> Iterator[Callable[[float], object]]:
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=None) as bar:
        yield lambda share: bar.update(share - bar.n)


def _in_words(tried: LeftOutResult, kind: str, verb: str) -> str:
    if not tried.folds:
        return f"The {kind} cycles are too few to test the baseline by leaving some out."
    way = "one by one" if tried.folds == tried.cycles else f"in {tried.folds} groups"
    return f"When left out of learning {way}, {tried.right} of {tried.cycles} {kind} cycles {verb}."
