"""Real records for the Flink tests, as a file and as messages."""

import json
import runpy
import subprocess
import sys

import pandas as pd

from deploy.local.topics import Message, encode

ROWS = 120_000
QUOTAS = {"B02512": 1, "B02598": 4, "B02617": 3, "B02682": 5, "B02764": 1}
WINDOW, EVERY = 86_400, 7_200
COMMAND = [sys.executable, "-m", "beam_fkc", "run"]
SCHEMA = {
    "type": "record",
    "name": "Pickup",
    "fields": [
        {"name": "row", "type": "long"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "Lat", "type": "double"},
        {"name": "Lon", "type": "double"},
        {"name": "Base", "type": "string"},
        {"name": "zone", "type": "string"},
    ],
}


def job_flags(key="zone", quotas=QUOTAS, window=WINDOW, every=EVERY):
    return [
        *("--features=Lat,Lon", "--group=Base", "--time=time", "--id=row"),
        *(f"--quota={group}={quota}" for group, quota in quotas.items()),
        *(f"--window={window}s", f"--every={every}s"),
        *([f"--key={key}"] if key else []),
    ]


def named(summaries):
    """Without repeats, each of which must equal its first copy."""
    found = {}
    for summary in summaries:
        name = summary["key"], summary["window_end"], summary["position"]
        assert found.setdefault(name, summary) == summary
    return found


class Pickups:
    def __init__(self, shared, folder):
        table = pd.read_csv(shared / "data" / "pickups.csv.gz", nrows=ROWS)
        table["row"] = table.index
        table["time"] = pd.to_datetime(table.pop("Date/Time"), format="%m/%d/%Y %H:%M:%S")
        table["zone"] = (2 * (table.Lat > 40.74) + (table.Lon > -73.98)).astype(str)
        self._table, self._folder, self._shared = table, folder, shared
        self.schema = folder / "pickup.avsc"
        self.schema.write_text(json.dumps(SCHEMA))
        table.to_csv(folder / "pickups.csv", index=False)
        millis = table.time.dt.as_unit("ms").astype("int64")
        self._records = table.assign(time=millis).to_dict("records")
        # A topic has no end, so a later record for each key closes its last windows.
        after = int(millis.max()) + 1000 * (WINDOW + EVERY)
        self._records += [self._records[0] | {"time": after, "zone": zone} for zone in "0123"]
        self._values = encode(self._records, SCHEMA)
        self._local = {}

    def messages(self, partition=lambda record: int(record["zone"]) % 3):
        """By default, each key stays on one of three partitions."""
        pairs = zip(self._values, self._records, strict=True)
        return [Message(value, partition(record), record["time"]) for value, record in pairs]

    def local(self, key="zone"):
        """What the local runner makes of the file."""
        if key not in self._local:
            output = self._folder / f"{key}.jsonl"
            command = [*COMMAND, self._folder / "pickups.csv", *job_flags(key), "--output", output]
            subprocess.run(command, check=True, stdin=subprocess.DEVNULL)
            self._local[key] = named(map(json.loads, output.read_text().splitlines()))
        return self._local[key]

    def audit(self, summaries, key="zone"):
        """The oracle's verdict: it raises, or gives the mean radius over the baseline's."""
        columns = {"features": ["Lat", "Lon"], "group": "Base", "time": "time", "key": key}
        spans = {"window": WINDOW, "every": EVERY}
        audit = runpy.run_path(str(self._shared / "oracle.py"))["audit"]
        return audit(self._table, summaries, quotas=QUOTAS, **columns, **spans, baselines=8)
