"""Makes the OpenAPI document that describes the JSON API."""

from typing import Any

import msgspec

from epagent.commands.request import Request
from epagent.plugin import Status
from epagent.web.api import payloads

Json = dict[str, Any]
_REFERENCE = "#/components/schemas/{name}"
_READING = {
    400: "A parameter is unknown or wrong",
    503: "The state cannot be read, or too many requests are waiting",
}
_NO_CURVES = {404: "There is no such cycle, or its curves are not kept"}
# By name: the summary, the parameters, the answer, and the refusals.
_READS: dict[str, tuple[str, type[msgspec.Struct], type[msgspec.Struct], dict[int, str]]] = {
    "verdicts": ("Find verdicts", payloads.VerdictsQuery, payloads.Verdicts, _READING),
    "curves": ("One cycle's curves", payloads.CurvesQuery, payloads.CycleCurves, _READING | _NO_CURVES),
    "trends": ("One monitor's trends", payloads.TrendsQuery, payloads.Trends, _READING),
    "status": ("The agent's health and each monitor's state", payloads.NoParameters, Status, _READING),
}
_COMMAND_REPLIES = {
    200: "It was carried out",
    400: "The body is no command",
    401: "The password is missing or wrong",
    403: "Actions are off, another site's page asks, or the command is not allowed over HTTP",
    408: "The body came too slowly",
    409: "It was refused, for the reason in `code`",
    413: "The body is too large",
    429: "Too many wrong passwords; Retry-After says how long to wait",
    500: "An internal error",
    503: "The state cannot be stored, or too many requests are waiting",
    504: "No reply yet; it may still be carried out",
}


def document() -> Json:
    types = [*(answer for _, _, answer, _ in _READS.values()), payloads.Problem, Request, payloads.Reply]
    _, schemas = msgspec.json.schema_components(types, ref_template=_REFERENCE)
    paths: Json = {}
    for name, (summary, query, answer, refusals) in _READS.items():
        responses = _responses({200: summary}, answer) | _responses(refusals, payloads.Problem)
        operation = {"operationId": name, "summary": summary, "parameters": _parameters(query)}
        paths[f"/api/v1/{name}"] = {"get": operation | {"responses": responses}}
    command = {
        "operationId": "command",
        "summary": "Give a command, as over MQTT",
        "security": [{"password": []}],
        "requestBody": {"required": True, "content": _content(Request)},
        "responses": _responses(_COMMAND_REPLIES, payloads.Reply),
    }
    password = {"type": "http", "scheme": "bearer", "description": "The password of [web]"}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "epagent",
            "version": "1",
            "description": "An empty parameter counts as absent. Later releases may add fields to a reply.",
        },
        "paths": paths | {"/api/v1/command": {"post": command}},
        "components": {"schemas": schemas, "securitySchemes": {"password": password}},
    }


def _parameters(query: type[msgspec.Struct]) -> list[Json]:
    parameters = []
    for field in msgspec.structs.fields(query):
        schema = msgspec.json.schema(field.type)
        schema = schema.get("anyOf", [schema])[0]  # a client leaves the parameter out to give None
        parameter = {"name": field.name, "in": "query", "required": field.required}
        if "description" in schema:
            parameter["description"] = schema.pop("description")
        if field.required:
            schema["pattern"] = r"\S"
        elif field.default is not None:
            schema["default"] = field.default
        parameters.append(parameter | {"schema": schema})
    return parameters


def _responses(descriptions: dict[int, str], body: type) -> Json:
    return {
        str(code): {"description": text, "content": _content(body)} for code, text in descriptions.items()
    }


def _content(body: type) -> Json:
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(name=body.__name__)}}}
