"""A schema registry on loopback, with the calls, contexts and error codes of Confluent's.

with serving(tls=folder) as registry:
    registry.add(1, schema, "trips-value")
    registry.token = "..."  # and give the job registry.url and registry.ca
"""

import base64
import contextlib
import hashlib
import json
import re
import socket
import ssl
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from uuid import UUID

from deploy.local.certificates import Certificates

FIRST_NEW_ID = 77
KEY_PASSWORD = "key-s3cret"


class Refusal(Exception):
    """An error code, whose first three digits are the status."""


@dataclass
class Version:
    id: int
    subject: str  #: as ":.CONTEXT:NAME" outside the default context
    version: int
    deleted: bool
    body: dict

    @property
    def guid(self):
        return UUID(bytes=hashlib.md5(json.dumps(self.body).encode()).digest())

    @property
    def named(self):
        return self.body | {"subject": self.subject, "version": self.version, "id": self.id}


def split(subject):
    """The context's prefix, which is empty for the default one, and the name."""
    context, name = re.fullmatch(r"(:\.[^:]*:)?(.*)", subject).groups("")
    return context.replace(":.:", ""), name


class MockRegistry(ThreadingHTTPServer):
    def __init__(self, tls, mutual):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.versions, self.calls = [], []
        self.troubles = []  #: the statuses of the next answers; 0 hangs up
        self.broken = {}  #: a path, and the status that it always gets
        self.login = self.token = None
        self.read_only = False  #: of the account
        self.forbidden = set()  #: the subjects that the account may not read
        self.hides_ids = False  #: as Redpanda's with access control: 403 for an unknown id
        self._tls = tls and self._context(Certificates(tls, KEY_PASSWORD), mutual)

    def add(self, schema_id, schema, subject=None, deleted=False, **more):
        """The subject's next version. `more` goes into answers: `references`, `schemaType`."""
        subject = subject or f"subject-{schema_id}"
        number = 1 + sum(each.subject == subject for each in self.versions)
        body = {"schema": json.dumps(schema), **more}
        self.versions.append(Version(schema_id, subject, number, deleted, body))
        return self.versions[-1]

    def latest(self, subject):
        return json.loads(self._versions_of(subject)[-1].body["schema"])

    def answer(self, method, path, query, body):
        context = ""
        if found := re.fullmatch(r"/contexts/\.?([^/]*)(/.*)", path):
            context, path = f":.{found[1]}:", found[2]

        def qualified(subject):
            return "".join(split(subject if subject.startswith(":.") else context + subject))

        match method, *map(unquote, path.split("/")[1:]):
            case "GET", "schemas", "ids", number if int(number) < 2**31:
                found = self._by_id(int(number), qualified(query.get("subject", "")))
                return found.named if context or "subject" in query else found.body
            case "GET", "schemas", "ids", number, "subjects":
                found = self._by_id(int(number), qualified(query.get("subject", "")))
                alike = [v for v in self.versions if (v.id, v.body) == (found.id, found.body)]
                return [v.subject for v in alike if split(v.subject)[0] == split(found.subject)[0]]
            case "GET", "schemas", "guids", guid:
                return self._first([v for v in self.versions if str(v.guid) == guid]).body
            case "GET", "subjects":
                return sorted({v.subject for v in self.versions if not v.deleted} - self.forbidden)
            case "GET", "subjects", subject, "versions":
                return [v.version for v in self._versions_of(qualified(subject))]
            case "GET", "subjects", subject, "versions", number:
                versions = self._versions_of(qualified(subject), query.get("deleted") == "true")
                wanted = versions[-1].version if number in ("-1", "latest") else int(number)
                return self._first([v for v in versions if v.version == wanted], 40402).named
            case "POST", "subjects", subject:
                elsewhere = [v for v in self.versions if split(v.subject)[1] == subject]
                others = [] if context else _same(elsewhere, body)
                if others and all(v.subject != subject for v in others):
                    return self._first(others).named
                return self._first(_same(self._versions_of(qualified(subject)), body)).named
            case "POST", "subjects", subject, "versions":
                return {"id": self._register(qualified(subject), body).id}
        raise Refusal(404)

    def _by_id(self, number, subject):
        """Under the subject, then under its name in other contexts, then anywhere in its own."""
        context, name = split(subject)
        having = [each for each in self.versions if each.id == number]
        found = [v for v in having if v.subject == subject]
        if not context:
            found += [v for v in having if split(v.subject)[1] == name]
        if not (context and name):
            found += [v for v in having if split(v.subject)[0] == context]
        return self._first(found, 403 if self.hides_ids else 40403)

    def _versions_of(self, subject, deleted=False):
        if subject in self.forbidden:
            raise Refusal(40301)
        found = [v for v in self.versions if v.subject == subject and (deleted or not v.deleted)]
        self._first(found, 40401)
        return found

    def _register(self, subject, body):
        if self.read_only or subject in self.forbidden:
            raise Refusal(40301)
        if same := _same([v for v in self.versions if v.subject == subject], body):
            return same[0]
        number = max([FIRST_NEW_ID, *(each.id + 1 for each in self.versions)])
        return self.add(number, json.loads(body["schema"]), subject)

    def _first(self, versions, otherwise=40403):
        if not versions:
            raise Refusal(otherwise)
        if versions[0].subject in self.forbidden:
            raise Refusal(40301)
        return versions[0]

    def _context(self, files, mutual):
        files.write()
        self.ca, self.certificate = str(files.authority), str(files.key_pair)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate, password=KEY_PASSWORD)
        if mutual:
            context.load_verify_locations(self.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def finish_request(self, request, address):
        if not self._tls:
            return super().finish_request(request, address)
        try:
            with self._tls.wrap_socket(request.dup(), server_side=True) as secured:
                super().finish_request(secured, address)
        except OSError:  # Closing on unread bytes would reset the connection, and lose the alert.
            with contextlib.suppress(OSError):
                request.shutdown(socket.SHUT_WR)
                while request.recv(4096):
                    pass


def _same(versions, body):
    return [v for v in versions if json.loads(v.body["schema"]) == json.loads(body["schema"])]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.calls.append(url.path)
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        try:
            if server.troubles or url.path in server.broken:
                raise Refusal(
                    server.troubles.pop(0) if server.troubles else server.broken[url.path]
                )
            if not self._is_known():
                raise Refusal(401)
            self._send(200, server.answer(self.command, url.path, dict(parse_qsl(url.query)), body))
        except Refusal as refusal:
            if code := refusal.args[0]:
                self._send(int(str(code)[:3]), {"error_code": code, "message": f"Error {code}"})

    do_POST = do_GET

    def _is_known(self):
        login, token, sent = self.server.login, self.server.token, self.headers["Authorization"]
        if login:
            return sent == f"Basic {base64.b64encode(login.encode()).decode()}"
        return not token or sent == f"Bearer {token}"

    def _send(self, status, body):
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(tls=None, mutual=False):
    """`tls` is a folder for `ca` and for `certificate`, which `mutual` asks of clients."""
    with MockRegistry(tls, mutual) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
