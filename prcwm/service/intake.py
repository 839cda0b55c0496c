"""Admit a request and read its body, within the limits. Nothing is written to a disk."""

import asyncio
import time

from starlette.requests import ClientDisconnect, Request

from prcwm.service.examiner import Finding
from prcwm.service.policy import MIB, Policy, Refusal, busy
from prcwm.service.pool import Pool
from prcwm.service.rates import Rates

# Room for this many of the largest files, among all that are arriving or waiting. Bytes are
# counted, and not requests, so that a slow client takes nobody's place in the queue.
_FILES_HELD = 16

IMAGE_BODY = {  # for OpenAPI
    "requestBody": {
        "required": True,
        "description": "The image file itself: no form, no base64 and no URL.",
        "content": {"image/*": {"schema": {"type": "string", "format": "binary"}}},
    }
}


class Intake:
    """For one event loop. Each method raises Refusal."""

    def __init__(self, pool: Pool, policy: Policy) -> None:
        self._pool = pool
        self._policy = policy
        self._rates = Rates(policy.rate)
        self._held = 0  # bytes

    async def admit(self, request: Request) -> None:
        self._rates.spend(request.client.host if request.client else "", time.monotonic())

    async def examine(self, request: Request) -> Finding:
        """Of the image that is the request's body."""
        if request.headers.get("content-type", "").startswith("multipart/"):
            raise Refusal(415, "Send the image itself as the body, as curl's --data-binary does.")
        _check_size(_declared_length(request), self._policy.max_bytes)
        self._pool.check_room()
        data = await self.body(request, self._policy.max_bytes)
        self._held += len(data)
        try:
            return await self._pool.examine(data)
        finally:
            self._held -= len(data)

    async def body(self, request: Request, most_bytes: int) -> bytes:
        _check_size(_declared_length(request), most_bytes)
        data = bytearray()
        try:
            async with asyncio.timeout(self._policy.upload_seconds):
                async for chunk in request.stream():
                    _check_size(len(data) + len(chunk), most_bytes)
                    if self._held + len(chunk) > _FILES_HELD * self._policy.max_bytes:
                        raise busy()
                    data += chunk
                    self._held += len(chunk)
            return bytes(data)
        except (TimeoutError, ClientDisconnect):
            seconds = self._policy.upload_seconds
            raise Refusal(408, f"The file did not arrive within {seconds:g} seconds.") from None
        finally:
            self._held -= len(data)


def _declared_length(request: Request) -> int:
    return int(request.headers.get("content-length", 0))  # the server has checked its form


def _check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise Refusal(413, f"The limit is {most_bytes / MIB:g} MiB. Send a smaller file.")
