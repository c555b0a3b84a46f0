"""The PLCs that the drivers are tested against. `make interop` adds those that need Node.js."""

import os
from importlib import import_module

_MODULES = {
    "LibmodbusTcp": "modbus",
    "LibmodbusRtu": "modbus",
    "AsyncuaServer": "opcua",
    "NodeOpcua": "opcua",
    "PythonSnap7": "s7",
    "Snap7Cpp": "s7",
}
INTEROP = bool(os.environ.get("EPAGENT_INTEROP"))
INDEPENDENT = ["LibmodbusTcp", "NodeOpcua", "Snap7Cpp"]  # these share no code with their driver's library
COUNTERPARTS = [name for name in _MODULES if INTEROP or name not in ("NodeOpcua", "Snap7Cpp")]


def counterpart(name):
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
