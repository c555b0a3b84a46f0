"""A fault too faint to alarm, and ways to see what a gateway has been taught."""

FAINT = {"Fx": 1, "Fy": 1, "Tx": 0.6, "Ty": 0.6, "Tz": 0.4}  # too little to alarm


def faint(cell, count=1, sign=1):
    return [r | {name: r[name] + sign * by for name, by in FAINT.items()} for r in cell.readings("." * count)]


def listed(gateway, **fields):
    return [(n["number"], n["kind"], n["cycle"]) for n in gateway.command("lessons", **fields)["lessons"]]


def again(cell, readings):
    """The same cycles once more, under new ids."""
    ids = {old: new for new, old in enumerate(dict.fromkeys(r["cycle"] for r in readings), cell.number + 1)}
    cell.number += len(ids)
    return [reading | {"cycle": ids[reading["cycle"]]} for reading in readings]


def probe(gateway, cell):
    return gateway.send(cell.readings(".h") + faint(cell))
