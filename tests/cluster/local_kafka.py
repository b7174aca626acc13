"""The source and the sinks of a live run, opened on the local broker as the command opens them."""

import json
import time

from beam_fkc import Fields
from beam_fkc._hosts.job import Brokers, Job
from beam_fkc._hosts.live.topics import open_sink, open_source
from deploy.local.topics import Message

START, MOST = 1_700_000_000, 100_000
LATEST = {"auto.offset.reset": "latest"}


def point(second, partition=0, **more):
    """A message whose `x` is its time, which is also its timestamp."""
    value = json.dumps({"x": second, "g": "a", "t": START + second, **more}).encode()
    return Message(value, partition, 1000 * (START + second))


def job(url, kafka=None, time="t", options=None, drain=False, **brokers):
    fields = Fields(features=["x"], group="g", time=time)
    clients = Brokers(kafka=kafka or {}, producers={url: kafka or {}}, **brokers)
    return Job([url], fields, options or {}, url, brokers=clients, drain=drain)


def source(url, position=None, drain=False, clock="data", idle=None, framing="json", **more):
    """The position goes through JSON, as it does in a state folder."""
    options = {"quotas": {"a": 1}, "window": "1m", "every": "1m", "clock": clock, "idle": idle}
    wanted = job(url, options=options, drain=drain, framing=framing, **more)
    return open_source(wanted, json.loads(json.dumps(position)))


def sink(url, flag, stopped=lambda: False, **more):
    return open_sink(job(url, **more), flag, url, stopped)


def in_order(mapped):
    """The `x` of each point and the reason of each reject."""
    found = dict(zip(mapped.rejected_rows, (e["reason"] for e in mapped.rejected), strict=True))
    for (_, points), rows in zip(mapped.blocks, mapped.rows, strict=True):
        found |= dict(zip(rows.tolist(), points.vectors[:, 0].tolist(), strict=True))
    return [found[row] for row in range(mapped.read)]


def read(opened, count=None, until=None):
    """At least `count` records, or those that come `until` something holds, or else all."""
    found, deadline = [], time.monotonic() + 60
    while not (until() if until else opened.ended if count is None else len(found) >= count):
        assert time.monotonic() < deadline, f"only {len(found)} records came"
        found += in_order(opened.read(0.05, MOST))
    return found


def drained(url, position=None, **more):
    with source(url, position, drain=True, **more) as opened:
        return read(opened)
