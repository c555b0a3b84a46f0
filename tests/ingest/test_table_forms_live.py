"""The forms of CSV that are more than rows under a header, as files under the real daemon."""

from tests.support import wait_for
from tests.support.cell import append, script_of

LEARN = 13
FORMS = {
    "blocks": 'blocks = "Variable"',
    "curves": 'curves = { Fz = [2, 16], Ty = [17, 31] }\nmode = "tail"',  # its one file grows
    "sections": 'data_after = "Curve"',
}


def table(form):
    return f"""
[sources.{form}]
type = "file"
path = "{form}-*.csv"
poll_every = 0.02
settle = 0.1
format = "csv"
{FORMS[form]}

[monitors.{form}]
sources = ["{form}"]
sensors = ["Fz", "Ty"]
samples = 15
cycle = {{ by = "message" }}
learn = {LEARN}
"""


def write(folder, number, cycle):
    fz, ty = cycle[:, 2].tolist(), cycle[:, 4].tolist()
    append(folder / "curves-all.csv", (";".join(map(str, [number, *fz, *ty])) + "\n").encode())
    blocks = "".join(
        f"{at}.Variable; {name}\n{at}.Data;\n" + "".join(f"; {time}; {v}\n" for time, v in enumerate(values))
        for at, (name, values) in enumerate((("Fz", fz), ("Ty", ty)))
    )
    rows = "".join(f"{one};{other}\n" for one, other in zip(fz, ty, strict=True))
    sections = f"Limits\nFz;Ty\n99;9\n\nCurve\nFz;Ty\n{rows}\nReference\nFz;Ty\n70;0\n"
    for form, text in (("blocks", blocks), ("sections", sections)):
        (folder / "draft").write_text(text)
        (folder / "draft").rename(folder / f"{form}-{number:02}.csv")


def test_the_same_cycles_get_the_same_scores_in_each_form_across_a_kill(make_agent, cell):
    start = (
        'agent = { name = "a", state_dir = "state" }\nsinks.log = { type = "jsonl", path = "events.jsonl" }\n'
    )
    agent = make_agent(start + "".join(map(table, FORMS))).start()
    for number in range(LEARN):
        write(agent.folder, number, cell.cycle("."))
    agent.events(len(FORMS) * LEARN)
    agent.kill()
    for number, kind in enumerate(".X.", LEARN):
        write(agent.folder, number, cell.cycle(kind))
    agent.start().wait_for_status(lambda s: all(m["cycles"] >= LEARN + 3 for m in s["monitors"].values()))

    def verdicts():
        return {event["id"]: event for event in agent.events()}.values()  # a kill may repeat some

    wait_for(lambda: len(verdicts()) == len(FORMS) * (LEARN + 3), "all verdicts")
    by_form = [[verdict for verdict in verdicts() if verdict["monitor"] == form] for form in FORMS]
    assert {script_of(each) for each in by_form} == {"L" * LEARN + ".X."}
    assert len({tuple(verdict["score"] for verdict in each) for each in by_form}) == 1
    assert not agent.status()["health"]["refused"]
