"""Invents recordings in the forms of instruments and gateways, each with the cycles that it holds."""

import json
import random
from datetime import datetime, timedelta

import numpy as np

from epagent.ingest.message import Message
from epagent.survey.proposal import Hints

NAMES = [
    ["force", "travel", "pressure", "current"],
    ["Kraft", "Weg", "Druck", "Strom"],
    ["effort", "déplacement", "débit", "vitesse"],
    ["AI0", "AI1", "AI2", "AI3"],
    ["Fz", "s", "p", "M"],
]
IDS = ["cycle", "Teil", "PartNo", "pièce", "Werkstück_ID", "unit_key", "Charge"]
TIMES = ["time", "Zeit", "t", "horodatage", "Timestamp", "when"]
GATES = ["running", "Freigabe", "DI3", "en_marche", "InCycle"]
SHAPES = [
    lambda x: 15 + 70 * np.sin(np.pi * x) ** 2,
    lambda x: 2 + 11 * x,
    lambda x: 140 - 90 * np.exp(-4 * x),
    lambda x: -3 + 8 * np.sin(5 * x),
]


class Plant:
    """One machine's cycles, and the habits of whatever records them."""

    def __init__(self, seed):
        self.random, self.noise = random.Random(seed), np.random.default_rng(seed)
        self.pick = self.random.choice
        self.names = self.pick(NAMES)[: self.pick([1, 2, 2, 3, 4])]
        self.id, self.time, self.gate = self.pick(IDS), self.pick(TIMES), self.pick(GATES)
        self.delimiter = self.pick(",;\t")
        self.comma = self.delimiter != "," and self.pick([True, False])
        self.length, self.count = self.pick([10, 12, 20, 37]), self.pick([8, 10, 15])
        self.step, self.hints = self.pick([0.01, 0.1, 1]), Hints()
        self.clock = self.pick(["iso", "ms", "s"])
        self.make(varying=self.pick([True, False]))

    def make(self, varying=False, fewest=1):
        if len(self.names) < fewest:
            self.names = self.pick(NAMES)[:fewest]
        level, self.cycles = self.pick([0.2, 0.6]), []
        for _ in range(self.count):
            x = np.linspace(0, 1, self.length + varying * self.pick([-1, 0, 0, 0, 1]))
            curves = np.column_stack([shape(x) for shape in SHAPES[: len(self.names)]])
            noise = (
                level * np.array([1, 0.1, 1, 0.2])[: len(self.names)] * self.noise.normal(size=curves.shape)
            )
            self.cycles.append((curves + noise).round(2))
        numbers = np.cumsum([self.pick([1, 1, 1, 3]) for _ in self.cycles]) + self.pick([0, 700])
        self.ids = self.pick([numbers.tolist(), self.random.sample(range(10, 99), self.count)])

    def stamp(self, seconds):
        if self.clock == "iso":
            return (datetime(2031, 5, 6, 7) + timedelta(seconds=seconds)).isoformat(timespec="milliseconds")
        return round(1.93e12 + seconds * 1000) if self.clock == "ms" else round(1.93e9 + seconds, 3)

    def samples(self, pause=True):
        """Each sample's cycle, place in it, time and values."""
        seconds = 0.0
        for number, cycle in enumerate(self.cycles):
            seconds += pause * self.step * self.random.uniform(20, 40)
            for at, values in enumerate(cycle.tolist()):
                seconds += self.step
                yield number, at, seconds, dict(zip(self.names, values, strict=True))

    def line(self, *cells):
        texts = (str(c).replace(".", ",") if self.comma and isinstance(c, float) else str(c) for c in cells)
        return self.delimiter.join(texts) + "\n"

    def table(self, rows):
        order = self.random.sample(list(rows[0]), len(rows[0]))
        return self.line(*order) + "".join(self.line(*(row[key] for key in order)) for row in rows)

    def extras(self, number, at):
        """Fields that are no sensors."""
        every = {
            "Schritt": 1 + at * 3 // (self.length + 1),
            "speed_setpoint": 100.0 if at < 5 else 250.0,
            "operator": "AB"[number * 2 // self.count],
            "line": 4,
            "limit": 95.5,
            "verdict": "OK",
        }
        return {
            key: every[key]
            for key in random.Random(self.length * self.count + len(self.id)).sample(list(every), 3)
        }


def files(texts, suffix="csv"):
    named = texts if isinstance(texts, dict) else {f"rec{at:03}": text for at, text in enumerate(texts)}
    return [Message(text.encode(), f"in/{name}.{suffix}", name, "end") for name, text in named.items()]


def lines(records):
    return files(["".join(json.dumps(record) + "\n" for record in records)], "jsonl")


def log_with_ids(p):
    pause, serial = p.pick([True, False]), p.pick([str, "A-{:05}".format])
    rows = [
        {"rec": row, p.time: p.stamp(t), p.id: serial(p.ids[n]), **values, **p.extras(n, at)}
        for row, (n, at, t, values) in enumerate(p.samples(pause))
    ]
    return files([p.table(rows)])


def log_with_pauses(p):
    return files([p.table([{p.time: p.stamp(t), **v, **p.extras(n, at)} for n, at, t, v in p.samples()])])


def log_whose_time_starts_again(p):
    return files([p.table([{p.time: round(at * p.step, 3), **v} for _, at, _, v in p.samples()])])


def log_with_batches_of_cycles(p):
    p.count = 20
    p.make()
    return files([p.table([{"lot": 50 + n // 4, p.id: p.ids[n], **v} for n, _, _, v in p.samples()])])


def log_with_a_gate(p):
    rows, on = [], p.pick([1, 1, 4])
    for cycle in [*p.cycles, []]:
        rest = (p.cycles[0][0] + p.noise.normal(0, 0.05, (p.pick([3, 5, 9]), len(p.names)))).round(2)
        for level, block in ((0, rest), (on, np.array(cycle))):
            rows += [{p.gate: level, "mode": 7, **dict(zip(p.names, v, strict=True))} for v in block.tolist()]
    return files([p.table([{p.time: p.stamp(at * p.step), **row} for at, row in enumerate(rows)])])


def log_without_a_header(p):
    return files(["".join(p.line(p.ids[n], at, *v.values()) for n, at, _, v in p.samples())])


def long_table(p):
    p.make(fewest=2)
    name, value = p.pick([("tag", "value"), ("Messstelle", "Messwert"), ("signal", "y")])
    rows = [
        {p.time: p.stamp(t), p.id: p.ids[n], name: key, value: v}
        for n, _, t, values in p.samples()
        for key, v in values.items()
    ]
    return files([p.table(rows)])


def file_for_each_cycle(p):
    has_units, has_preamble = p.pick([True, False]), p.pick([True, False])

    def text(number, cycle):
        head = p.line("Prüfstand", "B2") + p.line("Cycle counter", p.ids[number]) + p.line("Rate", 100) + "\n"
        head = (
            head * has_preamble + p.line(p.time, *p.names) + has_units * p.line("s", *["mm"] * len(p.names))
        )
        return head + "".join(p.line(round(at * p.step, 3), *v) for at, v in enumerate(cycle.tolist()))

    return files([text(*pair) for pair in enumerate(p.cycles)])


def block_for_each_variable(p):
    p.make(fewest=2)

    def block(at, name, cycle):
        head = p.line(f"{at}.Variable", name) + p.line(f"{at}.Size", 4)
        return head + "".join(p.line("", 4 * n, v) for n, v in enumerate(cycle[:, at].tolist()))

    return files(["".join(block(at, name, cycle) for at, name in enumerate(p.names)) for cycle in p.cycles])


def line_for_each_cycle(p):
    p.names = p.names[:1]
    p.make()
    before, after = p.pick([(0, 0), (1, 0), (0, 1), (2, 0)])
    has_header = p.pick([True, False])
    head = p.line(*["class", p.id][:before], *(f"x{n}" for n in range(p.length)), *["result"][:after])
    rows = (
        p.line(*[1, p.ids[n]][:before], *c[:, 0].tolist(), *["OK"][:after]) for n, c in enumerate(p.cycles)
    )
    return files([head * has_header + "".join(rows)])


def file_for_each_sensor(p):
    p.make(fewest=2)
    return files(
        {name: "".join(p.line(*c[:, at].tolist()) for c in p.cycles) for at, name in enumerate(p.names)}
    )


def row_for_each_shot(p):
    p.names, p.count = ["Massepolster", "CycleTime", "p_max", "Zone1"], 30
    p.cycles = list(
        (np.array([5, 12, 900, 210]) + p.noise.normal(0, [0.1, 0.2, 5, 0.4], (30, 1, 4))).round(2)
    )
    counter = p.pick(["ShotCounter", "Schuss", "cycle_no", "Nr"])
    rows = [
        {
            p.time: p.stamp(12.0 * n),
            counter: 4000 + n,
            "state": "AUTO",
            **dict(zip(p.names, c[0].tolist(), strict=True)),
        }
        for n, c in enumerate(p.cycles)
    ]
    return files([p.table(rows)])


def nested_records(p):
    records = [
        {
            "meta": {"host": "gw", "seq": row, p.id: p.ids[n]},
            p.time: p.stamp(t),
            "d": values | p.extras(n, at),
        }
        for row, (n, at, t, values) in enumerate(p.samples(p.pick([True, False])))
    ]
    size = p.pick([0, 7, 25])
    return lines(
        [{"batch": records[at : at + size]} for at in range(0, len(records), size)] if size else records
    )


def nested_steps(p):
    def document(number, cycle):
        steps = [
            {"name": f"s{at}", "rpm": 100 * at + number, "windows": [{"lo": 1, "act": float(part.max())}]}
            | {
                "graph": {
                    **dict(zip(p.names, part.T.tolist(), strict=True)),
                    "time": [0.01 * n for n in range(len(part))],
                }
            }
            for at, part in enumerate(np.split(cycle, [3, 7]))
        ]
        return json.dumps(
            {p.id: p.ids[number], "peak": float(cycle.max()), "Stufen": steps}, indent=number % 2 or None
        )

    return files([document(*pair) for pair in enumerate(p.cycles)], "json")


def list_of_channels(p):
    def channels(cycle):
        return [
            {"name": name, "unit": "V", "samples": cycle[:, at].tolist()} for at, name in enumerate(p.names)
        ]

    return lines({p.id: p.ids[n], "channels": channels(cycle)} for n, cycle in enumerate(p.cycles))


def list_of_points(p):
    return lines({"curve": [[at * 5, *v] for at, v in enumerate(c.tolist())]} for c in p.cycles)


def axes_in_an_array(p):
    p.make(fewest=3)
    return lines({p.id: p.ids[n], "wrench": list(values.values())} for n, _, _, values in p.samples())


def bare_arrays(p):
    if p.pick([True, False]):
        return lines([p.ids[n], at, *values.values()] for n, at, _, values in p.samples())
    p.names = p.names[:1]
    p.make()
    return lines(cycle[:, 0].tolist() for cycle in p.cycles)


def records_of_two_kinds(p):
    records = []
    for row, (n, _, t, values) in enumerate(p.samples()):
        records.append({"name": "rig", "fields": values | {p.id: p.ids[n]}, p.time: p.stamp(t)})
        if row % 9 == 4:
            records.append({"name": "host", "fields": {"idle": 100 * p.random.random()}, p.time: p.stamp(t)})
    return lines(records)


def tags_with_lists_of_values(p):
    p.make(fewest=2)
    samples = list(p.samples())

    def tag(name, some):
        return {"name": name, "values": [{"ts": p.stamp(t), "v": values[name]} for _, _, t, values in some]}

    return lines(
        {"tags": [tag(name, samples[at : at + 7]) for name in p.names]} for at in range(0, len(samples), 7)
    )


def bare_values_by_topic(p):
    p.make(fewest=2)
    pairs = [(p.gate, False)]
    for cycle in p.cycles:
        pairs += [
            (p.gate, True),
            *(pair for v in cycle.tolist() for pair in zip(p.names, v, strict=True)),
            (p.gate, False),
        ]
    return [Message(json.dumps(value).encode(), f"cell/{tag}") for tag, value in pairs]


def settings_beside_the_samples(p):
    p.names, p.delimiter, p.comma = p.names[:1], ",", False
    p.make()
    notes = [
        ("Points", p.length),
        ("Interval", 0.004),
        ("Delay", 1.5),
        ("Probe", 10),
        ("", ""),
        ("Gain", 2.5),
    ]
    notes += [("", "")] * p.length
    return files(
        [
            "".join(p.line(*notes[at], "", round(0.004 * at, 3), v) for at, v in enumerate(c[:, 0].tolist()))
            for c in p.cycles
        ]
    )


def changes_of_tags(p):
    """Each change's time, tag and value, with a gate, an id or pauses to part the cycles."""
    p.make(varying=p.pick([True, False]), fewest=2)
    mark = p.pick(["gate", "id", "both", "pause"])
    if mark in ("gate", "both"):
        yield 0, p.gate, False
    for n, at, t, values in p.samples(pause=True):
        if at == 0 and mark in ("id", "both"):
            yield t - p.step / 2, p.id, p.ids[n]
        if at == 0 and mark in ("gate", "both"):
            yield t - p.step / 2, p.gate, True
        yield from ((t, key, values[key]) for key in p.random.sample(p.names, len(p.names)))
        if at == len(p.cycles[n]) - 1 and mark in ("gate", "both"):
            yield t + p.step / 2, p.gate, False


def tag_lists(p):
    name, value, quality, good = p.pick(
        [("id", "v", "q", True), ("tag", "value", "quality", 192), ("NodeId", "Wert", "Status", "Good")]
    )
    span, messages = p.pick([p.step / 4, 8 * p.step]), {}
    for t, tag, v in changes_of_tags(p):
        item = {name: f"PLC1.DB7.{tag}", value: v, quality: good, p.time: p.stamp(t)}
        messages.setdefault(t // span, []).append(item)
    return lines(
        {"sent": p.stamp((at + 1) * span), "items": sorted(items, key=lambda item: item[name])}
        for at, items in messages.items()
    )


def topic_for_each_tag(p):
    topic = p.pick(["hall/press/{}", "hall/{}/state"])
    return [
        Message(json.dumps({"value": v, p.time: p.stamp(t)}).encode(), topic.format(tag))
        for t, tag, v in changes_of_tags(p)
    ]


def delta_frames(p):
    p.make(fewest=2)
    for cycle in p.cycles:
        cycle[:, 1] = np.where(np.arange(len(cycle)) < 6, 2.5, 7.0)
    last, records = {}, []
    for row, (n, _, t, values) in enumerate(p.samples(p.pick([True, False]))):
        now = values | {p.id: p.ids[n]}
        changed = {key: {"Value": v} for key, v in now.items() if last.get(key) != v}
        records.append({"Messages": [{"SequenceNumber": row, "Timestamp": p.stamp(t), "Payload": changed}]})
        last = now
    return lines(records)


def printed_lines(p):
    form = p.pick(["{}:{}", "{} = {} mm", "{}={}", "{}: {:+.2f}N"])
    p.make()
    p.hints, between = Hints(samples=p.length), p.pick(["\t", ", ", " "])
    return files(
        ["".join(between.join(form.format(*kv) for kv in v.items()) + "\r\n" for *_, v in p.samples())], "txt"
    )


def scale(p):
    p.names = p.names[:1]
    p.make()
    p.cycles, p.hints = [(cycle - 30).round(2) for cycle in p.cycles], Hints(samples=p.length)
    form = p.pick(
        ["{s},GS,{sign}{v:08.2f}kg", "{sign} {v:8.2f} g", "N {sign}{v:.2f} lb", "{s} {sign}{v:.2f} kg"]
    )
    values = np.concatenate(p.cycles)[:, 0]
    texts = (form.format(s=p.pick(["ST", "US"]), sign="-" if v < 0 else "+", v=abs(v)) for v in values)
    return files(["\r\n".join(texts) + "\r\n"], "txt")


def hexadecimal(p):
    p.names = p.names[:1]
    p.make()
    shift, form = p.pick([0, 400]), p.pick(["{:04X}", "0x{:04x}"])
    p.cycles, p.hints = [(10 * cycle).round() - shift for cycle in p.cycles], Hints(samples=p.length)
    values = np.concatenate(p.cycles)[:, 0].astype(int).tolist()
    if p.pick([True, False, False]):
        return files(["".join(f"{v & 0xFFFF:04X}\n" for v in values)], "txt")
    return lines(
        {"no": str(at), "ports": {"x[1].in": {"rc": 200, "raw": form.format(v & 0xFFFF)}}}
        for at, v in enumerate(values)
    )


KINDS = [
    log_with_ids, log_with_pauses, log_whose_time_starts_again, log_with_batches_of_cycles, log_with_a_gate,
    log_without_a_header, long_table, file_for_each_cycle, block_for_each_variable, line_for_each_cycle,
    file_for_each_sensor, row_for_each_shot, nested_records, nested_steps, list_of_channels, list_of_points,
    tag_lists, topic_for_each_tag, delta_frames, printed_lines, scale, hexadecimal, axes_in_an_array,
    bare_arrays, records_of_two_kinds, tags_with_lists_of_values, bare_values_by_topic,
    settings_beside_the_samples,
]  # fmt: skip


def are_same(found, truth):
    """Whether they are the same cycles, with the sensors in any order."""

    def columns(cycle):
        return sorted(map(tuple, np.round(cycle, 4).T.tolist()))

    return list(map(columns, found)) == list(map(columns, truth))
