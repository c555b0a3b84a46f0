"""The keys of a Modbus source."""

from typing import Annotated, Literal

from msgspec import Meta

from epagent.plugin import Place, StationSettings, check_host
from epagent_plugins.modbus.addresses import DISCRETE, INPUT, parse

Order = Literal["big", "little"]

_LAST_SERIAL_UNIT = 247
_LINE_KEYS = {"baud": 9600, "parity": "none", "stop_bits": 1}


class ModbusSettings(StationSettings, frozen=True, kw_only=True):
    """Where a Modbus PLC is, over TCP or a serial line, and how it orders words and bytes."""

    host: str = ""
    port: Annotated[int, Meta(ge=1, le=65535)] | str = 502
    unit_id: Annotated[int, Meta(ge=0, le=255)] = 1
    word_order: Order | None = None
    byte_order: Order = "big"
    text_order: Order = "big"
    max_registers: Annotated[int, Meta(ge=4, le=125)] = 125
    baud: Annotated[int, Meta(ge=300, le=20_000_000)] = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1

    def __post_init__(self) -> None:
        if isinstance(self.port, str):
            self._check_serial(self.port)
        else:
            self._check_tcp()
        super().__post_init__()

    def _check_serial(self, port: str) -> None:
        if self.host:
            raise ValueError(
                "with `host`, `port` is a number without quotes; for a serial line, leave `host` out"
            )
        if not port.startswith("/") or "\0" in port:
            raise ValueError(f'`port` is a number, or a serial device such as "/dev/ttyUSB0", not {port!r}')
        if not 1 <= self.unit_id <= _LAST_SERIAL_UNIT:
            raise ValueError(f"on a serial line `unit_id` is from 1 to {_LAST_SERIAL_UNIT}")

    def _check_tcp(self) -> None:
        if not self.host:
            raise ValueError('give `host` for Modbus TCP, or a `port` such as "/dev/ttyUSB0" for Modbus RTU')
        check_host(self.host)
        for key, default in _LINE_KEYS.items():
            if getattr(self, key) != default:
                raise ValueError(f"`{key}` is for a serial line, and does not go with `host`")

    def place(self, address: str, *, written: bool) -> Place:
        parsed = parse(address)
        if parsed.width > 1 and self.word_order is None:
            raise ValueError(
                f'{address!r} takes several registers, so give `word_order`: "big" if the high word comes '
                'first, or "little". If you do not know, give either and run `epagent tap`, which shows both'
            )
        if written and parsed.table in (INPUT, DISCRETE):
            raise ValueError(f"Modbus cannot write {parsed.table.noun}s; use a holding register or a coil")
        if written and parsed.bit is not None:
            raise ValueError(
                f"writing {address!r} would rewrite the register's other bits; "
                f'use a coil, such as "coil:0", or a whole register, such as "{parsed.start}:u16"'
            )
        if written and parsed.is_array:
            raise ValueError(f"{address!r} is an array, and an output is one value")
        return parsed.place

    @property
    def device(self) -> str:
        """Names the PLC in messages."""
        if not self.host:
            return f"{self.port} unit {self.unit_id}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host.lower()}:{self.port} unit {self.unit_id}"
