"""The shipped flights for the Flink tests, as a file and as messages."""

import json
import subprocess
import sys
from datetime import timedelta

import fastavro

from deploy.local.topics import Message, encode
from tests import oracle, shipped

ROWS = 26_398
CLOSING = 15
AIRPORTS = ["EWR", "JFK", "LGA"]
#: Some carriers have no quota, and HA has a flight a day from one airport.
QUOTAS = {"UA": 4, "B6": 3, "DL": 3, "AA": 2, "HA": 2}
JOB = {
    "features": shipped.DELAYS,
    "group": "carrier",
    "time": "departure",
    "key": "origin",
    "id": "row",
    "quotas": QUOTAS,
    "window": "24h",
    "every": "6h",
}
COMMAND = [sys.executable, "-m", "beam_fkc"]
#: The command as it goes on from an earlier release's state: no window's points lie loose.
SKETCHING = [
    *(sys.executable, "-c"),
    "import beam_fkc._operator.sketch as s, beam_fkc._cli.command as c\n"
    "s.FEW_POINTS = 0\nc.run_process()",
]
SCHEMA = {
    "type": "record",
    "name": "Flight",
    "fields": [
        {"name": "row", "type": "long"},
        {"name": "departure", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "origin", "type": "string"},
        {"name": "carrier", "type": "string"},
        *({"name": name, "type": "int"} for name in shipped.DELAYS),
    ],
}


def job_flags(**changes):
    return shipped.flags(**JOB | changes)


def closers(last):
    """A topic has no end, so a few later records for each key close its last windows."""
    after = last | {"departure": last["departure"] + timedelta(hours=36)}
    return [after | {"origin": AIRPORTS[n % 3], "row": ROWS + n} for n in range(CLOSING)]


def named(summaries):
    """Without repeats, each of which must equal its first copy."""
    found = {}
    for summary in summaries:
        name = summary["key"], summary["window_end"], summary["position"]
        assert found.setdefault(name, summary) == summary
    return found


class Flights:
    def __init__(self, folder):
        self._flights = [
            flight | {"row": row, "carrier": flight["flight"][:2]}
            for row, flight in enumerate(shipped.records(shipped.FLIGHTS))
        ]
        self._folder, self._local = folder, {}
        self.schema = folder / "flight.avsc"
        self.schema.write_text(json.dumps(SCHEMA))
        with (folder / "flights.avro").open("wb") as file:
            fastavro.writer(file, SCHEMA, self._flights)
        self._records = self._flights + closers(self._flights[-1])
        self._values = encode(self._records, SCHEMA)

    def messages(self, partition=lambda record: AIRPORTS.index(record["origin"])):
        """By default, each key stays on one of three partitions."""
        return [
            Message(value, partition(record), round(1000 * record["departure"].timestamp()))
            for value, record in zip(self._values, self._records, strict=True)
        ]

    def json_messages(self, count):
        """The first `count`, and those that close the windows, each key on a partition."""
        records = self._records[:count] + closers(self._records[count - 1])
        return [
            Message(json.dumps(record, default=str).encode(), AIRPORTS.index(record["origin"]))
            for record in records
        ]

    def local(self, program=COMMAND, **changes):
        """What the local runner makes of the file."""
        command = (*program, "run", self._folder / "flights.avro", *job_flags(**changes))
        if command not in self._local:
            output = self._folder / "local.jsonl"
            subprocess.run([*command, "--output", output], check=True, stdin=subprocess.DEVNULL)
            self._local[command] = named(map(json.loads, output.read_text().splitlines()))
        return self._local[command]

    def audit(self, summaries):
        """The oracle's verdict: it raises, or gives the radius over the baseline's."""
        return oracle.check(self._flights, summaries, **JOB, baselines=40)
