"""Reads a request's body, within a size and a time."""

import asyncio

from aiohttp import web
from aiohttp.http import HttpProcessingError

from epagent.web.access.denied import Denied

BODY_SECONDS = 10.0


async def read_body(request: web.Request, limit: int) -> bytes:
    too_large = Denied(413, f"the request is larger than {limit // 1024} KiB")
    if (request.content_length or 0) > limit:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while piece := await request.content.read(limit + 1 - len(body)):
                body += piece
                if len(body) > limit:
                    raise too_large
    except TimeoutError:
        raise Denied(408, f"the request did not arrive within {BODY_SECONDS:g} s") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise Denied(400, "the request broke off") from None
    return body
