"""An S3 server for a testbed, behind a relay that can answer with errors instead."""

import http.client
import os
import re
import secrets
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

from tests.support.testbed import LOOPBACK, free_port
from xva_cluster._cluster import locations

BUCKET = "s3://risk"


class S3:
    """`moto_server` on loopback. The site's processes, and this one, get its address and credentials."""

    def __init__(self, site):
        assert site.head is None, "Ray's workers inherit the credentials, so S3 must start first"
        self.port = free_port()
        self.secret = secrets.token_hex(20)
        self.key_id = f"TEST{secrets.token_hex(8)}"
        self.refused = 0
        self._refusals = (0, 0, None)
        self._lock = threading.Lock()
        server = site.spawn("moto_server", "-H", LOOPBACK, "-p", self.port)
        server.expect("Running on")
        threading.Thread(target=_discard, args=[server.process.stdout], daemon=True).start()
        assert self.ask("PUT", "/risk", b"", {})[0] == 200
        relay = site.enter_context(_Relay((site.address, 0), _Handler))
        relay.s3 = self
        threading.Thread(target=relay.serve_forever, args=[0.05], daemon=True).start()
        site.callback(relay.shutdown)
        settings = {
            "AWS_ENDPOINT_URL": f"http://{site.address}:{relay.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": self.key_id,
            "AWS_SECRET_ACCESS_KEY": self.secret,
        }
        site.environment |= settings
        own = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        site.enter_context(mock.patch.dict(os.environ, own | settings | {"NO_PROXY": "*"}, clear=True))
        site.callback(locations._open.cache_clear)

    def refuse(self, count, status, matching=lambda method, path: True):
        """Answer the next `count` matching requests with an error. `refused` counts them."""
        with self._lock:
            self.refused = 0
            self._refusals = (count, status, matching)

    def names(self):
        return [entry["path"] for entry in locations._open(BUCKET).list().collect()]

    def objects(self, pattern=""):
        """By key, the content of each object whose key holds the pattern. Each costs a request."""
        client = locations._open(BUCKET)
        return {key: bytes(client.get(key).bytes()) for key in self.names() if re.search(pattern, key)}

    def ask(self, method, path, body, headers):
        with self._lock:
            count, status, matching = self._refusals
            if self.refused < count and matching(method, path):
                self.refused += 1
                # S3 too names the caller's key in its refusals.
                error = f"<Error><Code>Refused</Code><AWSAccessKeyId>{self.key_id}</AWSAccessKeyId></Error>".encode()
                return status, [("Content-Length", str(len(error)))], error
        with closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=60)) as connection:
            connection.request(method, path, body, headers)
            reply = connection.getresponse()
            return reply.status, reply.getheaders(), reply.read()


def _discard(pipe):
    with suppress(OSError, ValueError):
        while os.read(pipe.fileno(), 2**16):
            pass


class _Relay(ThreadingHTTPServer):
    request_queue_size = 128

    def server_bind(self):
        self.socket.bind(self.server_address)  # the base class would also look the address's name up
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, request, client_address):
        """Clients are killed in mid-request."""


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            return
        status, headers, content = self.server.s3.ask(self.command, self.path, body, dict(self.headers))
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = relay
