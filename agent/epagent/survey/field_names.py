"""Recognises what a field's name suggests. A name only supports what the values show, or breaks a tie."""

import re
import unicodedata
from functools import lru_cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_UNIT = re.compile(r"(?<=\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))$")
_WRAPPERS = frozenset(("value", "values", "val", "v", "data", "wert", "valeur", "valor", "valore"))


class Vocabulary:
    """The names that suggest one role. `words` must stand alone, and `stems` may be part of a word."""

    def __init__(self, words: str, stems: str) -> None:
        self._words, self._stems = frozenset(words.split()), re.compile("|".join(stems.split()))

    def __contains__(self, name: str) -> bool:
        return not self._words.isdisjoint(found := words_of(name)) or bool(
            self._stems.search(" ".join(found))
        )


@lru_cache(8192)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a path's last meaningful step, without accents or a unit."""
    bare = unicodedata.normalize("NFKD", _UNIT.sub("", name[-200:])).encode("ascii", "ignore").decode()
    for step in reversed(re.split(r"[./]", bare)):
        words = tuple(word.lower() for word in _WORD.findall(step))
        if not _WRAPPERS.issuperset(words):
            return words
    return ()


def unit_in(name: str) -> str | None:
    found = _UNIT.search(name[-200:])
    unit = found and (found[1] or found[2])
    return unit if unit and len(unit) <= 7 and not re.fullmatch(r"[\d,* ]+", unit) else None


TIME = Vocabulary(
    "t ts ms us ns sec secs tid tijd czas cas temps tempo hora ora heure fecha utc tick ticks aika",
    "time zeit stamp date datum tiempo duration dauer elapsed second millis micros epoch clock horodat",
)
CYCLE = Vocabulary(
    "run part lot hub teil piece pieza pezzo cyc shot coup takt sn job",
    "cycle zykl ciclo cykl cyclus schuss stroke serial serien partn teilen workpiece werkst shots",
)
NUMBER = Vocabulary(
    "id no nr idx cnt seq index sample record row line cid n",
    "number nummer numero count zahler zaehler sequence compteur contador",
)
GATE = Vocabulary(
    "on run busy gate enable enabled marche marcha lauft laeuft auto",
    "running activ aktiv actif attiv cycle zyklus ciclo trigger measuring messung recording betrieb",
)
TAG = Vocabulary(
    "id key n ch topic item point alias address metric",
    "name tag sensor signal channel kanal canal variab node nom",
)
STEPS = Vocabulary("", "step stage phase schritt stufe segment etap paso fase section chunk")
RECIPE = Vocabulary("prog", "recipe program product variant article rezept recette receta ricetta artikel")
STATE = Vocabulary(
    "label class result ok nok good step mode code state sts flag bits etat estado stato fase paso "
    "etape stage stufe type kind version error alarm register port channel",
    "status phase schritt zustand ergebnis modus fehler segment",
)
QUALITY = Vocabulary("q qc good ok valid isgood status statuscode sts", "qualit calidad guete gute")
OF_READING = Vocabulary("q qc valid isgood statuscode", "qualit calidad guete")
DEMAND = Vocabulary("sp target cmd", "setpoint soll consign vorgabe")
SETTING = Vocabulary(
    "set sp target nom nominal limit limits tol lsl usl gain scale threshold cmd",
    "setpoint setting soll consign toleran grenz vorgabe",
)
BOUND = Vocabulary("min max lo hi low high ug og ll ul lsl usl", "upper lower limit envelope grenz toleran")
COUNTDOWN = Vocabulary("left to until togo", "remain rest countdown")
UNIT = Vocabulary("unit units uom", "einheit")
VERDICT = Vocabulary("label class target ok nok", "result verdict outcome ergebnis judg")
PORTION = Vocabulary("train test day week shift batch lot part tag", "training validation schicht")
ANY_COLUMN = Vocabulary("col column field unnamed", "spalte")
QUANTITY = Vocabulary(
    "pos weg hub stroke load temp flow course force amps",
    "travel position posici posizi angle angul angol winkel displace deplace distan depth tiefe height "
    "kraft fuerza forza torque moment couple pressure druck pression presion temperat current strom volt "
    "spannung speed drehzahl weight gewicht power level clamp extension strain",
)
