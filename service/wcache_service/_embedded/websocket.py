"""A WebSocket in an ASGI server, which deals in messages where the origin's side deals in bytes."""

import base64
import os
from collections.abc import Callable

from starlette.types import Message, Receive, Scope, Send
from websockets.frames import EXTERNAL_CLOSE_CODES, CloseCode, Frame, Opcode
from websockets.protocol import Protocol, Side, State

from wcache_service._embedded.http import HttpClient
from wcache_service._http.fields import Fields

_LONGEST_MESSAGE = 16 * 2**20  # uvicorn's own limit
# The server has its own handshake with the client, so these are made anew for the origin.
_OF_THE_HANDSHAKE = frozenset(
    b"sec-websocket-%b" % name
    for name in (b"key", b"version", b"extensions", b"accept", b"protocol")
)


class WebSocketClient(HttpClient):
    _RESPONSE = "websocket.http.response"

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        super().__init__(scope, receive, send)
        lines = self.headers.without(_OF_THE_HANDSHAKE)
        lines.append((b"sec-websocket-key", base64.b64encode(os.urandom(16))))
        lines.append((b"sec-websocket-version", b"13"))
        if offered := scope.get("subprotocols"):
            lines.append((b"sec-websocket-protocol", ", ".join(offered).encode("latin-1")))
        self.headers, self.has_body, self.wants_websocket = Fields(lines), False, True
        self._may_explain = self._RESPONSE in (scope.get("extensions") or {})
        self._codec = Protocol(Side.CLIENT, max_size=_LONGEST_MESSAGE)
        self._fragments: list[Frame] = []

    async def listen(self, on_leaving: Callable[[], object]) -> None:
        while (message := await self._receive())["type"] != "websocket.disconnect":
            if message["type"] == "websocket.receive" and self._codec.state is State.OPEN:
                if message.get("text") is not None:
                    self._codec.send_text(message["text"].encode())
                else:
                    self._codec.send_binary(message["bytes"])
                await self._pass_on()
        self._ended = True
        if self.status != 101:
            on_leaving()
            return
        if self._codec.state is State.OPEN:
            self._codec.send_close(
                _sendable(message.get("code", 1005)), message.get("reason") or ""
            )
            await self._pass_on()
        await self._chunks.put(b"")

    async def write(self, chunk: bytes, *, last: bool = False) -> None:
        if self.status != 101:
            if self._may_explain:
                await super().write(chunk, last=last)
            return
        if (lines := self._unsent_lines) is not None:
            self._unsent_lines, answer = None, Fields(lines)
            chosen = answer.get(b"sec-websocket-protocol", b"").decode("latin-1") or None
            accept = {"subprotocol": chosen, "headers": answer.without(_OF_THE_HANDSHAKE)}
            await self._tell({"type": "websocket.accept", **accept})
        self._codec.receive_data(chunk)
        for frame in self._codec.events_received():
            if isinstance(frame, Frame) and frame.opcode in (
                Opcode.TEXT,
                Opcode.BINARY,
                Opcode.CONT,
            ):
                await self._deliver(frame)
        await self._pass_on()  # its answers to pings and to a close
        if self._codec.close_rcvd or self._codec.parser_exc:
            await self.finish()

    async def finish(self) -> None:
        close = self._codec.close_rcvd
        code, reason = (close.code, close.reason) if close else (CloseCode.INTERNAL_ERROR, "")
        await self._tell({"type": "websocket.close", "code": _sendable(code), "reason": reason})
        self._ended = True

    async def _deliver(self, frame: Frame) -> None:
        self._fragments.append(frame)
        if frame.fin:
            fragments, self._fragments = self._fragments, []
            data = b"".join(fragment.data for fragment in fragments)
            is_text = fragments[0].opcode is Opcode.TEXT
            content = {"text": data.decode(errors="replace")} if is_text else {"bytes": data}
            await self._tell({"type": "websocket.send", **content})

    async def _pass_on(self) -> None:
        if frames := b"".join(self._codec.data_to_send()):
            await self._chunks.put(frames)

    async def _tell(self, message: Message) -> None:
        if not self._ended:
            try:
                await self._send(message)
            except OSError:  # the client has left, and `listen` is about to hear of it
                self._ended = True


def _sendable(code: int) -> int:
    return code if code in EXTERNAL_CLOSE_CODES or 3000 <= code < 5000 else CloseCode.NORMAL_CLOSURE
