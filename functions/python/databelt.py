"""Databelt functions in Python. Copy this file: it needs only Python 3.10.

    from databelt import Event, Input, serve

    def shout(given: Input) -> Event:
        return Event("text.shouted", given.data().upper(), {"datacontenttype": "text/plain"})

    serve(shout)
"""

import hashlib
import io
import os
import re
import signal
import socket
import threading
import traceback
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from email.parser import HeaderParser
from email.utils import collapse_rfc2231_value
from http.client import HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

__all__ = ["Event", "Handler", "Input", "PermanentError", "State", "serve"]

# The attributes that only say how the data travels.
_HINTS = {"statekey", "statesize", "statedigest", "fusiongroup", "fusionsteps", "fusionkeys", "fusionref"}
# The node is near by, so a proxy from the environment would be the wrong way.
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class PermanentError(Exception):
    """A failure that no retry would cure. The function answers 400 in place of 500."""


@dataclass
class Event:
    """An event to emit. Its id, source and causationid have defaults. An attribute that is None is left out."""

    type: str
    data: bytes = b""
    attributes: Mapping[str, str | float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class State:
    """A named state, or a joined event's data. Its key is the stateparent for its next version."""

    key: str
    content_type: str
    data: bytes


class Input:
    """The event that a function was called with.

    `attributes` leaves out those that only say how the data travels. `key` is
    the state key of the data, or "" if it came inline.
    """

    def __init__(self, headers: Iterable[tuple[str, str]], body: bytes) -> None:
        """Takes a CloudEvent in binary mode, with its headers decoded as Latin-1, as servers do."""
        delivered: dict[str, str] = {}
        for name, value in headers:
            name = "ce-datacontenttype" if name.lower() == "content-type" else name.lower()
            if name.startswith("ce-"):
                delivered[name[3:]] = value.encode("latin-1").decode(errors="replace")
        for name in ("specversion", "id", "source", "type"):
            if not delivered.get(name):
                raise PermanentError(f"not a CloudEvent in binary mode: ce-{name} is missing")
        self._delivered = delivered
        self._body = body
        self._group: dict[str, State] | None = None
        self.key = delivered.get("statekey", "") if "dataref" in delivered and not body else ""
        # Someone else's dataref comes with no key. It stays, and is never fetched.
        hidden = _HINTS | {"dataref"} if "statekey" in delivered else _HINTS
        self.attributes = {name: value for name, value in delivered.items() if name not in hidden}

    def stream(self) -> Iterator[bytes]:
        """Yields the data piece by piece. It raises at the end if a state does not match its digest."""
        if not self.key:
            yield self._body
            return
        with _get(self._delivered["dataref"]) as response:
            pieces = iter(lambda: response.read(1 << 18), b"")
            yield from _checked(pieces, self._delivered.get("statedigest", ""), self.key)

    def data(self) -> bytes:
        """Returns all of the data, whether it came inline or by key."""
        return b"".join(self.stream())

    def named(self, name: str) -> State | None:
        """Returns a needed state by its name or a joined event by its type, or None if there is none."""
        if "fusionref" not in self._delivered or name == "input":
            return None
        if self._group is None:
            self._group = _read_group(self._delivered["fusionref"])
        return self._group.get(name)

    def forward(self, type: str, attributes: Mapping[str, str | float | None] | None = None) -> Event:
        """Returns an event with this input's data. A state is passed on by reference."""
        kept = {name: self._delivered[name] for name in ("datacontenttype", "dataref") if name in self._delivered}
        return Event(type, self._body, {**kept, **(attributes or {})})


Handler = Callable[[Input], Event | Iterable[Event] | None]


def serve(handler: Handler) -> None:
    """Serves a function on HOST (127.0.0.1) and PORT (8080). On SIGTERM it finishes the calls under way."""

    class Call(_Call):
        def run(self, given: Input) -> Event | Iterable[Event] | None:
            return handler(given)

    address = (os.environ.get("HOST") or "127.0.0.1", int(os.environ.get("PORT") or 8080))
    with _Server(address, Call) as server:
        signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=server.shutdown).start())
        server.serve_forever()


class _Server(ThreadingHTTPServer):
    daemon_threads = False
    request_queue_size = 128


class _WholeRequest(io.RawIOBase):
    """Raises if the connection ends amid a request. http.server would take what has come for all of it."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if size := self._connection.recv_into(buffer):
            return size
        raise ConnectionError("the request was cut short")


class _Call(BaseHTTPRequestHandler):
    def handle(self) -> None:
        self.rfile.close()
        self.rfile = io.BufferedReader(_WholeRequest(self.connection))
        # The caller has gone. It may have been a probe, which connects and sends nothing.
        with suppress(ConnectionError):
            super().handle()

    def run(self, given: Input) -> Event | Iterable[Event] | None:
        raise NotImplementedError

    def do_POST(self) -> None:
        try:
            given = Input(self.headers.items(), self._read_body())
            result = self.run(given) or []
            defaults = {"source": self.path.partition("?")[0], "causationid": given.attributes["id"]}
            status, headers, body = _reply([_encode(event, defaults) for event in _listed(result)])
        except Exception as error:
            status = 400 if isinstance(error, PermanentError) else 500
            if status == 500:
                traceback.print_exc()
            headers, body = {"content-type": "text/plain; charset=utf-8"}, [str(error).encode(errors="replace")]
        self.send_response_only(status)
        for name, value in {**headers, "content-length": str(sum(map(len, body)))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.writelines(body)

    def _read_body(self) -> bytes:
        coding = self.headers.get("transfer-encoding")
        if coding is None:
            return self.rfile.read(_size(self.headers.get("content-length", "0"), 10))
        if coding.lower() != "chunked":
            raise PermanentError(f"Transfer-Encoding {coding!r}: want chunked, or a Content-Length")
        chunks = []
        while size := _size(self.rfile.readline().partition(b";")[0].decode("latin-1"), 16):
            chunks.append(self.rfile.read(size))
            self.rfile.readline()
        while self.rfile.readline().strip():
            pass
        return b"".join(chunks)


def _size(text: str, base: int) -> int:
    with suppress(ValueError):
        if (size := int(text, base)) >= 0:
            return size
    raise PermanentError(f"the request has {text.strip()!r} in place of a size")


def _get(url: str) -> HTTPResponse:
    if not url.startswith(("http://", "https://")):
        raise PermanentError("a state's URL must be http or https")
    try:
        response: HTTPResponse = _OPENER.open(url)
    except urllib.error.HTTPError as error:
        with error:
            raise OSError(f"the node answered {error.code}: {error.read().decode(errors='replace').strip()}") from None
    return response


def _checked(pieces: Iterable[bytes], digest: str, key: str) -> Iterator[bytes]:
    sha256 = hashlib.sha256()
    for piece in pieces:
        sha256.update(piece)
        yield piece
    if (actual := f"sha256:{sha256.hexdigest()}") != digest:
        raise OSError(f"state {key}: its digest is {actual}, want {digest}")


def _read_group(url: str) -> dict[str, State]:
    with _get(url) as response:
        delimiter = f"\r\n--{response.headers.get_boundary()}".encode()
        *parts, end = (b"\r\n" + response.read()).split(delimiter)
    if not parts or not end.startswith(b"--"):
        raise OSError("the grouped read was cut short")
    states = {}
    for part in parts[1:]:
        head, _, data = part.partition(b"\r\n\r\n")
        headers = HeaderParser().parsestr(head.decode().lstrip())
        key = _disposition(headers, "filename")
        data = b"".join(_checked([data], headers.get("databelt-digest", ""), key))
        states[_disposition(headers, "name")] = State(key, headers.get("content-type", ""), data)
    return states


def _disposition(headers: Message, parameter: str) -> str:
    value = headers.get_param(parameter, "", "content-disposition")
    return value if isinstance(value, str) else collapse_rfc2231_value(value)


def _listed(result: object) -> Iterable[object]:
    return result if isinstance(result, Iterable) and not isinstance(result, (str, bytes, dict)) else [result]


def _encode(event: object, defaults: Mapping[str, str]) -> tuple[dict[str, str], bytes]:
    """Returns an event's headers and body in binary mode."""
    if not isinstance(event, Event):
        raise PermanentError(f"a function returns an Event, a list of them or None, not {type(event).__name__}")
    if not event.type:
        raise PermanentError("an emitted event needs a type")
    if not isinstance(event.data, (bytes, bytearray)):
        raise PermanentError("an event's data must be bytes")
    attributes: dict[str, object] = {"id": str(uuid.uuid4()), **defaults}
    attributes.update({name: value for name, value in event.attributes.items() if value is not None})
    attributes.update(type=event.type, specversion="1.0")
    headers = {}
    for name, value in attributes.items():
        if not isinstance(value, (str, int, float)):
            raise PermanentError(f"attribute {name!r}: want text, a number or a Boolean, not {type(value).__name__}")
        text = value if isinstance(value, str) else str(value).lower()
        if not re.fullmatch("[a-z0-9]+", name) or re.search("[\x00-\x1f\x7f-\x9f]", text):
            raise PermanentError(f"attribute {name!r}: want a name of a-z and 0-9, and no control characters")
        headers["content-type" if name == "datacontenttype" else f"ce-{name}"] = text.encode().decode("latin-1")
    return headers, event.data


def _reply(messages: list[tuple[dict[str, str], bytes]]) -> tuple[int, dict[str, str], list[bytes]]:
    """Returns the answer for nothing, one event, or a merged write of several."""
    if not messages:
        return 202, {}, []
    if len(messages) == 1:
        return 200, messages[0][0], [messages[0][1]]
    boundary = uuid.uuid4().hex
    body = []
    for headers, data in messages:
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        body += [f"--{boundary}\r\ndatabelt-cause: 0\r\n{lines}\r\n".encode("latin-1"), data, b"\r\n"]
    body.append(f"--{boundary}--\r\n".encode())
    return 200, {"content-type": f"multipart/vnd.databelt.merged; boundary={boundary}"}, body
