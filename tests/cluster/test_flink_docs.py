"""The command of docs/guides/flink.md, with only its addresses changed."""

import json
import os
import shlex
import signal
from contextlib import closing

from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic
from tests.cluster.flights import COMMAND
from tests.test_docs import BLOCK, ROOT


def test_it_summarises_keeps_dead_letters_and_outlasts_ctrl_c(cluster, tmp_path, request):
    trip = {"lat": 1.0, "lon": 2.0, "base": "north", "city": "Padua"}
    minutes = (1, 2, 3, 61, 62, 63, 64, 65)
    trips = [trip | {"ts": 1_714_550_400_000 + minute * 60_000} for minute in minutes]
    trips.insert(1, bad := trips[0] | {"lat": "north", "unused": [1]})
    Topic(cluster.broker, "trips").send(Message(json.dumps(each).encode()) for each in trips)

    [(_, _, text), *_] = BLOCK.findall((ROOT / "docs/guides/flink.md").read_text())
    for written, here in {
        "\\\n": "",
        "broker:9092": cluster.broker,
        "flink:8081": cluster.address,
        "/mnt/shared/trips": str(tmp_path),
    }.items():
        assert written in text
        text = text.replace(written, here)
    with closing(Topic(cluster.broker, "centers")) as output:
        job = cluster.watch("as-written", [*COMMAND, *shlex.split(text)[1:]])
        request.addfinalizer(job.cancel)
        [value] = wait_for(lambda: job.check() or output.values(), "a summary")
    assert (json.loads(value)["key"], json.loads(value)["count"]) == ("Padua", 3)
    [file] = wait_for(lambda: list(tmp_path.glob("dead-letters/*.jsonl")), "the dead letter")
    letter = json.loads(file.read_text())
    assert file.name.startswith("rejects-")
    assert letter["source"] == {"topic": "trips", "partition": 0, "offset": 1}
    assert letter["record"].items() >= bad.items()

    wait_for(lambda: "consumer_lag_messages" in str(job.metric_names), "the lag's gauge", 90)

    os.kill(job.client.pid, signal.SIGINT)
    assert wait_for(lambda: job.client.exit_code, "the command to end") == 130
    said = job.client.log.read_text()
    assert ("the job goes on" in said, job.state) == (True, "RUNNING")
    assert "warning" not in said.lower()
    assert "Traceback" not in said
    job.take_checkpoint()
    job.ask_to_cancel()
    assert list(tmp_path.glob(f"{job.url.rpartition('/')[2]}/chk-*/_metadata"))
