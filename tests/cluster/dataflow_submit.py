"""Submits Pub/Sub jobs to a mock of Dataflow, and writes down what it received.

Run as `python -m tests.cluster.dataflow_submit FOLDER` where Google's libraries are installed.
It can reach nothing but the mock: its network is a loopback of its own. Any other address that
Python is asked for is refused and reported as well.
"""

import json
import os
import runpy
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from tests.cluster.isolation import interfaces, leave_the_network

ROOT = Path(__file__).parents[2]


class Dataflow(BaseHTTPRequestHandler):
    """Creates any job, and lists those that it has created as running."""

    def do_POST(self):
        job = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.posts.append({"path": self.path, "headers": dict(self.headers), "job": job})
        self.server.jobs.append({"id": f"job-{len(self.server.posts)}", "name": job["name"]})
        self.reply(self.server.jobs[-1])

    def do_GET(self):
        running = [job | {"currentState": "JOB_STATE_RUNNING"} for job in self.server.jobs]
        self.reply({"jobs": running})

    def reply(self, body):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


def guard(hosts):
    def check(event, args):
        if event in ("socket.connect", "socket.sendto") and isinstance(args[1], tuple):
            host = args[1][0]
        elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
            host = args[0]
        else:
            return
        hosts.add(host)
        if host not in ("localhost", "127.0.0.1", "::1"):
            raise OSError(f"this test reaches loopback only, not {host}")

    sys.addaudithook(check)


def template_metadata():
    """Through the API's own message type, which refuses a field that it does not have."""
    from google.cloud.dataflow import TemplateMetadata

    parsed = TemplateMetadata.from_json((ROOT / "deploy/dataflow/metadata.json").read_text())
    return TemplateMetadata.to_dict(parsed)


def check_jobs(posts):
    """The same for the requests."""
    from google.cloud.dataflow import Job

    for post in posts:
        Job.from_json(json.dumps(post["job"]))


def listed_revisions(schema):
    """A list of revisions, as Pub/Sub's own message type spells it in JSON."""
    from google.pubsub_v1.types import Schema

    revision = Schema(name="projects/p/schemas/s@3afd3cc8", revision_id="3afd3cc8")
    revision.type_, revision.definition = Schema.Type.AVRO, schema
    return f"[{Schema.to_json(revision, use_integers_for_enums=False)}]"


def main(folder):
    leave_the_network()
    os.environ["NO_GCE_CHECK"] = "true"
    guard(hosts := set())
    server = HTTPServer(("127.0.0.1", 0), Dataflow)
    server.posts, server.jobs = [], []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    mock = ["--no_auth", f"--dataflow_endpoint=http://localhost:{server.server_port}"]
    from beam_fkc._cli import command as cli

    program = runpy.run_path(str(ROOT / "pipelines/pubsub_summaries.py"))
    schema = (ROOT / "deploy/flink/trip.avsc").read_text()
    Path(folder, "revisions.json").write_text(listed_revisions(schema))
    for first, *flags in json.loads(Path(folder, "calls.json").read_text()):
        if first == "program":
            program["main"](*flags, *mock)
        elif status := cli.main([first, *flags, *mock]):
            sys.exit(status)
    check_jobs(server.posts)
    report = {
        "posts": server.posts,
        "hosts": sorted(hosts),
        "interfaces": sorted(interfaces()),
        "metadata": template_metadata(),
    }
    Path(folder, "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1])
