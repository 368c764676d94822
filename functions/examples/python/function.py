"""A step that prints what it got and passes the bytes on under a new type.

It uses only the standard library. TYPE is the type of its reply; HOST and PORT
are where it listens.
"""

import hashlib
import io
import os
import socket
import urllib.request
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

# The node is near by, so a proxy from the environment would be the wrong way.
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class WholeRequest(io.RawIOBase):
    """Raises if the connection ends amid a request. http.server would take what has come for all of it."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if size := self.connection.recv_into(buffer):
            return size
        raise ConnectionError("the request was cut short")


class Step(BaseHTTPRequestHandler):
    def handle(self) -> None:
        self.rfile.close()
        self.rfile = io.BufferedReader(WholeRequest(self.connection))
        # A call that gets no answer has failed, and the node makes it again.
        with suppress(ConnectionError):
            super().handle()

    def do_POST(self) -> None:
        if "transfer-encoding" in self.headers:
            self.send_error(411)
            return
        data = self.rfile.read(int(self.headers.get("content-length", 0)))
        key = self.headers.get("ce-statekey")
        if key:
            # A large payload comes as a key, with a URL on this machine's node.
            with DIRECT.open(self.headers["ce-dataref"]) as state:
                data = state.read()
            if self.headers["ce-statedigest"] != "sha256:" + hashlib.sha256(data).hexdigest():
                self.send_error(500, "the state does not match its digest")
                return
        how = f"by key {ascii(key)}" if key else "inline"
        print(f"got {ascii(self.headers['ce-type'])}: {len(data)} bytes, {how}", flush=True)

        self.send_response_only(200)
        self.send_header("ce-specversion", "1.0")
        self.send_header("ce-id", str(uuid.uuid4()))
        self.send_header("ce-source", "/examples/python")
        self.send_header("ce-type", os.environ.get("TYPE", "example.python.done"))
        if "content-type" in self.headers:
            self.send_header("content-type", self.headers["content-type"])
        self.send_header("content-length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


if __name__ == "__main__":
    address = (os.environ.get("HOST", "127.0.0.1"), int(os.environ.get("PORT", 8081)))
    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer(address, Step).serve_forever()
