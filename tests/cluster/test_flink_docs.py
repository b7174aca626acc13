"""The command of docs/guides/flink.md, with only its addresses changed."""

import json
import os
import shlex
import signal
import sys
from contextlib import closing

from deploy.local.processes import HOST, Process, free_ports, wait_for
from deploy.local.topics import Message, Topic, encode
from tests.cluster.flights import COMMAND
from tests.test_docs import BLOCK, ROOT


def test_it_summarises_and_outlasts_ctrl_c(cluster, tmp_path, request, monkeypatch):
    schema = json.loads((ROOT / "deploy/flink/trip.avsc").read_text())
    schema["fields"].append({"name": "city", "type": "string"})
    (tmp_path / "trip.avsc").write_text(json.dumps(schema))
    trip = {"lat": 1.0, "lon": 2.0, "base": "north", "city": "Padua"}
    trips = [trip | {"ts": 1_714_550_400_000 + minute * 60_000} for minute in (1, 2, 3, 61)]
    Topic(cluster.broker, "trips").send(map(Message, encode(trips, schema)))

    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    [port], module = free_ports(1), "apache_beam.runners.worker.worker_pool_main"
    pool = Process([sys.executable, "-m", module, "--service_port", port], tmp_path / "pool.log")
    request.addfinalizer(pool.kill)
    pool.await_port(port)
    [(_, _, text)] = BLOCK.findall((ROOT / "docs/guides/flink.md").read_text())
    for written, here in {
        "\\\n": "",
        "broker:9092": cluster.broker,
        "localhost:8097": cluster.expansion_service,
        "localhost:8099": cluster.job_server,
        "localhost:50000": f"{HOST}:{port}",
        "trip.avsc": str(tmp_path / "trip.avsc"),
    }.items():
        assert written in text
        text = text.replace(written, here)
    with closing(Topic(cluster.broker, "summaries")) as output:
        job = cluster.watch("as-written", [*COMMAND, *shlex.split(text)[1:]])
        request.addfinalizer(job.cancel)
        [value] = wait_for(lambda: job.check() or output.values(), "a summary")
    assert (json.loads(value)["key"], json.loads(value)["count"]) == ("Padua", 3)

    os.kill(job.client.pid, signal.SIGINT)
    assert wait_for(lambda: job.client.exit_code, "the command to end") == 130
    said = job.client.log.read_text()
    assert ("the job goes on" in said, job.state) == (True, "RUNNING")
    assert "warning" not in said.lower()
