"""The commands of docs/guides/kafka.md, with only their addresses changed."""

import json
import os
import signal
import subprocess
import sys

from deploy.local.processes import Process, wait_for
from deploy.local.topics import Message
from tests.test_docs import BLOCK, ROOT


def test_a_job_is_started_watched_stopped_and_drained(
    broker, new_topic, tmp_path, monkeypatch, request
):
    text = (ROOT / "docs/guides/kafka.md").read_text().replace("broker:9092", broker.address)
    message, start, watch = (code for _, _, code in BLOCK.findall(text))
    trips, centers = new_topic(3, name="trips"), new_topic(name="centers")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)

    def send(*times):
        trips.send(Message(message.replace("08:01", t).encode(), int(t[-1]) % 2) for t in times)

    def shell(code):
        return subprocess.check_output(["bash", "-ec", code], text=True, timeout=120)

    send("08:01", "08:02", "never 0", *["09:06", "09:07"] * 3)
    job = Process(["bash", "-ec", start], tmp_path / "job.log")
    request.addfinalizer(job.kill)
    wait_for(lambda: job.check() or centers.values(), "a summary")
    wait_for(lambda: "Padua" in (seen := shell(watch)) and "read: 9" in seen, "the counts")
    os.killpg(job.pid, signal.SIGINT)
    assert wait_for(lambda: job.exit_code, "the command to end") == 130

    send("09:07")
    shell(f"{start.rstrip()} --drain")
    found = [(s["key"], s["count"], s["partial"]) for s in map(json.loads, centers.values())]
    assert found[:2] == [("Padua", 2, False), ("Padua", 9, True)]
    assert "never" in (tmp_path / "trips.rejects.jsonl").read_text()
