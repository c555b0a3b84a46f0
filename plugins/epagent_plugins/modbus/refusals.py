"""Modbus's exception replies, in words."""

from epagent_plugins.modbus.addresses import Address, in_words, numbering_hint

GATEWAY_FAULTS = {
    10: "the gateway has no path to this unit (exception 10); check `unit_id` and the gateway's routes",
    11: "the device behind the gateway did not answer (exception 11); check it, its wiring and `unit_id`",
}
_BUSY = (5, 6)
_MEANINGS = {
    1: "the PLC does not offer this function for this table",
    2: "the PLC has no such address, or protects it",
    3: "the PLC does not take this value, or this many registers at once (see `max_registers`)",
    4: "the PLC failed to carry it out",
    **dict.fromkeys(_BUSY, "the PLC is busy"),
}


class RefusedError(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code

    @property
    def is_passing(self) -> bool:
        """Whether it says nothing about the addresses."""
        return self.code in _BUSY

    def explain(self, address: Address, end: int | None = None) -> str:
        meaning = _MEANINGS.get(self.code, "see the PLC's manual")
        hint = "" if self.is_passing else numbering_hint(address)
        where = in_words(address.table, address.start, end or address.end)
        return f"{where}: refused with exception {self.code}: {meaning}{hint}"
