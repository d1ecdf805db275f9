"""A proxy in front of a bucket, which counts and records what passes, can serve TLS, and misbehaves when told to."""

import contextlib
import dataclasses
import http.client
import socket
import socketserver
import ssl
import subprocess
import tempfile
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Literal

from tests.support.buckets import Bucket
from tests.support.fleet import HOST, Fleet

Kind = Literal["put", "get", "list", "delete", "other"]
# "drop" passes the request on and hangs up. "stall" holds the request until the fault ends, and then passes it on.
Fault = Literal["slow_down", "too_many", "read_only", "quota", "full", "no_such_key", "drop", "stall"]

REFUSALS = {
    "slow_down": (503, "SlowDown", "Please reduce your request rate."),
    "too_many": (429, "TooManyRequests", "Too many requests."),
    "read_only": (403, "AccessDenied", "Access Denied"),
    "quota": (403, "QuotaExceeded", "The bucket's quota is used up."),
    "full": (507, "InsufficientStorage", "There is no space left."),
    "no_such_key": (404, "NoSuchKey", "There is no such object."),
}
USUAL_KINDS: dict[Fault, list[Kind]] = {"read_only": ["put", "delete"], "quota": ["put"], "full": ["put"]}
HOP_HEADERS = {"connection", "content-length", "expect", "keep-alive", "transfer-encoding"}


@dataclass
class Request:
    kind: Kind
    path: str  # with its query
    headers: dict[str, str]  # by their names in lower case
    body: bytes  # empty unless the proxy keeps bodies
    fault: Fault | None = None
    status: int | None = None  # none while there is no answer


@dataclass
class _Rule:
    fault: Fault
    kinds: Collection[Kind] | None
    times: int | None
    path_part: str
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)

    def applies_to(self, request: Request) -> bool:
        return self.times != 0 and (self.kinds is None or request.kind in self.kinds) and self.path_part in request.path


def make_certificate(fleet: Fleet) -> tuple[Path, Path]:
    """Returns a certificate for HOST that is its own authority, and its key."""
    folder = fleet.give(Path(tempfile.mkdtemp(prefix="tls", dir=fleet.folder)))
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=bucket".split()
    )
    command += ["-addext", f"subjectAltName=IP:{HOST}", "-out", str(certificate), "-keyout", str(key)]
    subprocess.run(command, check=True, capture_output=True)
    return fleet.give(certificate), key


class Proxy:
    """Give clients `bucket`. With `tls`, they trust it if SSL_CERT_FILE names `certificate`. It ends with the fleet."""

    def __init__(self, fleet: Fleet, behind: Bucket, tls: bool = False, keep_bodies: bool = False) -> None:
        self.behind = behind
        self.keep_bodies = keep_bodies
        self.seen: list[Request] = []
        self.counts: Counter[Kind] = Counter()
        self.connections = 0
        # These count bodies, and not headers.
        self.bytes_up = 0
        self.bytes_down = 0
        self.certificate: Path | None = None
        self._lock = threading.Lock()
        self._rules: list[_Rule] = []
        self._clients: set[socket.socket] = set()
        self._tls: ssl.SSLContext | None = None
        if tls:
            self.certificate, key = make_certificate(fleet)
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._tls.load_cert_chain(self.certificate, key)
        self._server = _Server(self)
        self.bucket = dataclasses.replace(
            behind, port=self._server.server_address[1], scheme="https" if tls else "http"
        )
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        fleet.callback(self.close)

    def inject(
        self, fault: Fault, times: int | None = None, kinds: Collection[Kind] | None = None, path_part: str = ""
    ) -> None:
        """It meets the next `times` requests, or all until heal(), of these kinds and with this in their path."""
        with self._lock:
            self._rules.append(_Rule(fault, kinds or USUAL_KINDS.get(fault), times, path_part))

    def heal(self) -> None:
        """Ends every fault. Stalled requests then reach the bucket, late, even if their clients have gone."""
        with self._lock:
            for rule in self._rules:
                rule.ended.set()
            self._rules.clear()

    @contextlib.contextmanager
    def failing(self, fault: Fault, kinds: Collection[Kind] | None = None, path_part: str = "") -> Iterator[None]:
        self.inject(fault, None, kinds, path_part)
        try:
            yield
        finally:
            self.heal()

    def reset(self) -> None:
        """Forgets what it has counted and seen."""
        with self._lock:
            self.seen, self.counts = [], Counter()
            self.connections = self.bytes_up = self.bytes_down = 0

    def close(self) -> None:
        """From now on, connections are refused."""
        self._server.shutdown()
        self._server.server_close()
        with self._lock:
            for client in self._clients:
                with contextlib.suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
        self.heal()

    def _admit(self, request: Request, body_bytes: int) -> _Rule | None:
        with self._lock:
            rule = next((rule for rule in self._rules if rule.applies_to(request)), None)
            if rule:
                request.fault = rule.fault
                rule.times = None if rule.times is None else rule.times - 1
            self.seen.append(request)
            self.counts[request.kind] += 1
            self.bytes_up += body_bytes
            return rule


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, proxy: Proxy) -> None:
        super().__init__((HOST, 0), _Handler)
        self.proxy = proxy

    def finish_request(self, request: Any, client_address: Any) -> None:
        proxy = self.proxy
        # Clients hang up, and refuse certificates. Wrapping takes a socket over, so TLS gets a copy.
        with contextlib.suppress(OSError, http.client.HTTPException):
            with proxy._lock:
                proxy.connections += 1
                proxy._clients.add(request)
            try:
                with proxy._tls.wrap_socket(request.dup(), server_side=True) if proxy._tls else request.dup() as client:
                    _Handler(client, client_address, self)
            finally:
                with proxy._lock:
                    proxy._clients.remove(request)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def kind(self) -> Kind:
        if self.command == "GET":
            return "get" if "/" in self.path.partition("?")[0].strip("/") else "list"
        return "put" if self.command == "PUT" else "delete" if self.command == "DELETE" else "other"

    def serve(self) -> None:
        proxy = self.server.proxy
        size = int(self.headers.get("content-length", 0))
        body = self.rfile.read(size)
        if len(body) < size:
            raise ConnectionAbortedError
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.kind(), self.path, headers, body if proxy.keep_bodies else b"")
        rule = proxy._admit(request, size)
        if rule and rule.fault in REFUSALS:
            status, code, message = REFUSALS[rule.fault]
            refusal = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()
            self.answer(request, status, [("Date", self.date_time_string())], refusal)
            return
        if rule and rule.fault == "stall":
            rule.ended.wait()
        with contextlib.closing(http.client.HTTPConnection(HOST, proxy.behind.port, timeout=120)) as behind:
            # The Host header stays as it is, since it is signed.
            passed = {name: value for name, value in headers.items() if name not in HOP_HEADERS}
            behind.request(self.command, self.path, body or None, passed)
            answer = behind.getresponse()
            contents = answer.read()
        if rule and rule.fault == "drop":
            raise ConnectionAbortedError
        self.answer(request, answer.status, answer.getheaders(), contents)

    def answer(self, request: Request, status: int, headers: list[tuple[str, str]], body: bytes) -> None:
        with self.server.proxy._lock:
            request.status = status
            self.server.proxy.bytes_down += len(body)
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in HOP_HEADERS or (self.command, name.lower()) == ("HEAD", "content-length"):
                self.send_header(name, value)
        if self.command != "HEAD" and status != 204:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_PUT = do_DELETE = do_HEAD = do_POST = serve
