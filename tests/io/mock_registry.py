"""A schema registry on loopback, with the calls and error codes of Confluent's."""

import base64
import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.calls.append(self.path)
        sent = self.headers.get("Authorization", "").removeprefix("Basic ")
        if server.troubles:
            if status := server.troubles.pop(0):  # 0: hang up without an answer
                self.answer(status, {"error_code": status})
        elif server.login and base64.b64decode(sent).decode() != server.login:
            self.answer(401, {"error_code": 401})
        elif self.command == "POST":
            server.answers[self.path] = json.loads(self.body)
            self.answer(200, {"id": 77})
        elif self.path in server.answers:
            self.answer(200, server.answers[self.path])
        else:
            self.answer(404, {"error_code": 40403, "message": "Schema not found"})

    def do_POST(self):
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    def answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


class MockRegistry(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers, self.calls, self.troubles, self.login = {}, [], [], None

    def add(self, schema_id, schema, **more):
        self.answers[f"/schemas/ids/{schema_id}"] = {"schema": json.dumps(schema), **more}


@contextlib.contextmanager
def serving():
    with MockRegistry() as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
