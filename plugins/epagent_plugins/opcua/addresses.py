"""Parses OPC UA node ids as they are written in the configuration."""

import base64
import re
from typing import NamedTuple
from uuid import UUID

STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"

_FORM = re.compile(r"(?:ns=(?P<index>[0-9]+);|nsu=(?P<uri>[^;]+);)?(?P<kind>[sigb])=(?P<id>.+)", re.DOTALL)
_ESCAPES = {"%3b": ";", "%25": "%"}
_KINDS = {"i": "a whole number from 0 to 4294967295", "g": "a GUID", "b": "Base64"}


class NodeAddress(NamedTuple):
    """A node's namespace and identifier, which are equal for all spellings of its id."""

    namespace: str
    identifier: str | int | UUID | bytes


def parse_address(text: str, namespace: str | None) -> NodeAddress:
    form = _FORM.fullmatch(text)
    if not form:
        raise ValueError(
            f"{text!r} is not a node id; write it like 's=Counter', 'i=1001' or 'nsu=URI;s=Counter'"
        )
    short = f"{form['kind']}={form['id']}"
    if form["uri"]:
        namespace = re.sub("%3[bB]|%25", lambda escape: _ESCAPES[escape[0].lower()], form["uri"])
    elif form["index"] and int(form["index"]):
        raise ValueError(
            f"ns={form['index']} may be another namespace after a restart; set `namespace` to its URI "
            f"and write {short!r}, or write {'nsu=URI;' + short!r}. The URI is entry {form['index']} of the "
            'server\'s NamespaceArray; with namespace = "?", `epagent tap` lists them'
        )
    elif form["index"]:
        namespace = STANDARD_NAMESPACE
    elif namespace is None:
        raise ValueError(
            f"{text!r} is in no namespace; set `namespace` to its URI, or write {'nsu=URI;' + short!r}"
        )
    try:
        return NodeAddress(namespace, _identifier(form["kind"], form["id"]))
    except ValueError:
        raise ValueError(
            f"in {text!r}, what follows {form['kind']}= must be {_KINDS[form['kind']]}"
        ) from None


def _identifier(kind: str, text: str) -> str | int | UUID | bytes:
    if kind == "i":
        if not re.fullmatch("[0-9]+", text) or int(text) >= 2**32:
            raise ValueError(text)
        return int(text)
    if kind == "g":
        return UUID(text)
    if kind == "b":
        return base64.b64decode(text, validate=True)
    return text
