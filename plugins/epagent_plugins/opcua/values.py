"""Converts between OPC UA's values and the station's."""

import struct

from asyncua import ua
from asyncua.ua.status_codes import code_to_name_doc

from epagent.plugin import BadValue, Scalar, Value

_Type = ua.VariantType

TYPES = {
    _Type.Boolean: "bool",
    _Type.SByte: "i8",
    _Type.Byte: "u8",
    _Type.Int16: "i16",
    _Type.UInt16: "u16",
    _Type.Int32: "i32",
    _Type.UInt32: "u32",
    _Type.Int64: "i64",
    _Type.UInt64: "u64",
    _Type.Float: "f32",
    _Type.Double: "f64",
    _Type.String: "text",
}
_HINTS = {
    "BadNodeIdUnknown": "the PLC has no such node; check its spelling, and that it is published for OPC UA",
    "BadAttributeIdInvalid": "this node is not a variable",
    "BadNotReadable": "allow reading it over OPC UA",
    "BadNotWritable": "allow writing it over OPC UA",
    "BadUserAccessDenied": "give this user the right to it in the PLC",
}


def is_good(status: ua.StatusCode | None) -> bool:
    return status is None or status.value >> 30 == 0


def status_name(code: int) -> str:
    """Names a status code. Its low half holds only flags."""
    if known := code_to_name_doc.get(code & 0xFFFF0000):
        return str(known[0])
    return f"{('Good', 'Uncertain', 'Bad', 'Bad')[code >> 30]} (0x{code:08X})"


def explain(status: ua.StatusCode) -> str:
    name = status_name(status.value)
    return f"{name} ({_HINTS[name]})" if name in _HINTS else name


def decode(result: ua.DataValue) -> Value:
    if result.StatusCode is not None and not is_good(result.StatusCode):
        return BadValue(explain(result.StatusCode))
    variant = result.Value
    if variant is None or variant.VariantType == _Type.Null:
        return BadValue("the node has no value")
    kind = variant.VariantType
    if kind == _Type.ExtensionObject:
        return BadValue("the node is a structure; give each member's own node")
    if kind not in TYPES:
        return BadValue(f"the node's type is {kind.name}, which is not a number, a bit or a String")
    value: Value = variant.Value
    if not variant.is_array:
        return "" if value is None else value
    if variant.Dimensions and len(variant.Dimensions) > 1:
        size = " x ".join(map(str, variant.Dimensions))
        return BadValue(f"the node is a matrix of {size}; a curve must be an array of one dimension")
    if kind == _Type.String:
        return BadValue("the node is an array of String; a curve must hold numbers")
    if kind == _Type.Boolean:
        return [int(bit) for bit in variant.Value or ()]
    return value or []


def encode(value: Scalar, kind: ua.VariantType) -> ua.DataValue:
    """Converts a value, or raises ValueError. It adds no status or timestamp, as some PLCs refuse them."""
    return ua.DataValue(ua.Variant(_convert(value, TYPES[kind]), kind), StatusCode=None)


def _convert(value: Scalar, kind: str) -> Scalar:
    if kind == "text":
        return str(value)
    if isinstance(value, str):
        raise ValueError(value)
    if kind in ("f32", "f64"):
        try:
            struct.pack("<f" if kind == "f32" else "<d", float(value))
        except OverflowError:
            raise ValueError(value) from None
        return float(value)
    count = 2 if kind == "bool" else 2 ** int(kind[1:])
    lowest = -count // 2 if kind[0] == "i" else 0
    if not lowest <= value < lowest + count or value != int(value):
        raise ValueError(value)
    return bool(value) if kind == "bool" else int(value)
