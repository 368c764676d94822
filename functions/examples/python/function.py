"""A step that prints what it got and passes the bytes on under a new type.

It uses only the standard library. TYPE is the type of its reply; HOST and PORT
are where it listens.
"""

import hashlib
import os
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# The node is near by, so a proxy from the environment would be the wrong way.
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Step(BaseHTTPRequestHandler):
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
