"""From Kafka to files with --state, killed again and again: no record is lost, and none repeats.

The records have jitter, and some are bad in each way. The job has no flag but its question. Every
record must be in each of its windows that was still open, or in the dead letters, exactly once.
"""

import argparse
import contextlib
import json
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beam_fkc._hosts.live.state import RUNNING, read_commit
from deploy.local.broker import CACHE, Broker
from deploy.local.topics import Message, Topic, encode

PARTITIONS, KEYS, RECORDS = 6, 24, 360_000
OUTPUTS = {"output": "out.jsonl", "rejects": "out.rejects.jsonl", "late": "out.late.jsonl"}
#: In milliseconds, as the records' times are.
START, STEP, JITTER, WINDOW, EVERY = 1_700_000_000_000, 500, 1000, 7_200_000, 1_200_000
#: A kill comes at most this many seconds after a run's first new summary. Commits are 1 s apart.
LONGEST_LIFE = 1.2
MOMENTS = ("commit", "summary", "start", "summary", "commit", "summary")
COLUMNS = {"n": "long", "t": "long", "key": "string", "g": "string", "x": "double", "y": "double"}
SCHEMA = {
    "type": "record",
    "name": "Point",
    "fields": [{"name": name, "type": kind} for name, kind in COLUMNS.items()],
}
JOB = [
    *("--features=x,y", "--group=g", "--time=t", "--time-unit=ms", "--key=key", "--id=n"),
    *("--k-per-window=6", "--sticky=0.2", "--window=2h", "--every=20m", "--drain"),
]


class Stream(NamedTuple):
    messages: list[Message]
    records: dict[tuple[int, int], int]  #: the record at each partition and offset, if it has one
    keys: np.ndarray
    times: np.ndarray
    unusable: np.ndarray  #: whether a record has no number, or is from the year 2100
    behind: np.ndarray  #: whether it was sent long after its time


def make_stream(seed: int) -> Stream:
    """Half the keys are spread over the partitions, and 2% of the times are an hour ahead."""
    dice = np.random.default_rng(seed)
    shifts = [0, 3_600_000, -2 * EVERY, -(10**9), 2_500_000_000_000]
    shift = dice.choice(shifts, RECORDS, p=[0.9774, 0.02, 0.0015, 0.001, 0.0001])
    shift[:2000] = 0  # No window has closed by then, so these would open windows of their own.
    times = START + STEP * np.arange(RECORDS) + dice.integers(-JITTER, JITTER, RECORDS) + shift
    keys, vectors = dice.integers(KEYS, size=RECORDS), dice.normal(size=(2, RECORDS))
    vectors[0, dice.random(RECORDS) < 0.001] = np.nan
    groups = dice.choice(list("abc"), RECORDS, p=[0.6, 0.3, 0.1])
    columns = np.arange(RECORDS), times, keys.astype(str), groups, *vectors
    rows = zip(*(column.tolist() for column in columns), strict=True)
    values = encode((dict(zip(COLUMNS, row, strict=True)) for row in rows), SCHEMA)
    partitions = np.where(keys % 2, keys // 2, dice.geometric(0.4, RECORDS)) % PARTITIONS
    messages, records, ends = [], {}, [0] * PARTITIONS
    for row, (value, partition) in enumerate(zip(values, partitions.tolist(), strict=True)):
        sent = [value, *{1: [value[:-3]], 2: [None]}.get(row % 1500, [])]
        messages += [Message(each, partition) for each in sent]
        records[partition, ends[partition]] = row
        ends[partition] += len(sent)
    unusable = np.isnan(vectors[0]) | (shift == shifts[-1])
    return Stream(messages, records, keys, times, unusable, shift < 0)


def check_account(stream: Stream, files: dict[str, bytes]) -> None:
    """Raise unless each message is in its windows, or is one dead letter."""
    lines = {name: list(map(json.loads, data.splitlines())) for name, data in files.items()}
    places = {
        name: [(each["source"]["partition"], each["source"]["offset"]) for each in lines[name]]
        for name in ("rejects", "late")
    }
    dead = places["rejects"] + places["late"]
    rejected, late = ([stream.records[p] for p in places[n] if p in stream.records] for n in places)
    broken = len(stream.messages) - RECORDS
    facts = {
        "a dead letter repeats": len(set(dead)) == len(dead),
        "the rejects are not the bad records": sorted(rejected) == list(*stream.unusable.nonzero()),
        "a broken message is not kept": len(places["rejects"]) - len(rejected) == broken,
        "a record that came in time is late": stream.behind[late].all(),
    }
    counted = ~stream.unusable
    counted[late] = False
    found = {(int(s["key"]), _millis(s["window_end"])): s for s in lines["output"]}
    facts["a summary repeats"] = len(found) == len(lines["output"])
    timely, tardy = (_windows(stream, counted & each) for each in (~stream.behind, stream.behind))
    facts["a window has no summary"] = timely.keys() <= found.keys()
    facts["a count is wrong"] = all(
        0 <= summary["count"] - timely[window] <= tardy[window] for window, summary in found.items()
    )
    # A record that is 40 minutes behind finds one or two of its six windows closed.
    missed = tardy.total() + timely.total() - sum(summary["count"] for summary in found.values())
    told = sum(summary["late"] for summary in found.values()) - len(late)
    facts["the summaries hide a missed window"] = told <= missed <= 2 * told
    if faults := [fault for fault, is_sound in facts.items() if not is_sound]:
        raise AssertionError("; ".join(faults))


def _windows(stream: Stream, chosen: np.ndarray) -> Counter[tuple[int, int]]:
    """Count the chosen records by key and end of window."""
    keys, first = stream.keys[chosen].tolist(), (stream.times[chosen] // EVERY + 1) * EVERY
    ends = ((first + later).tolist() for later in range(0, WINDOW, EVERY))
    return Counter(window for each in ends for window in zip(keys, each, strict=True))


def _millis(time: str) -> int:
    return round(1000 * datetime.fromisoformat(time).timestamp())


class Attempts:
    """One stream, in a folder of its own, and the runs that carry it on."""

    def __init__(self, topic: Topic, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (schema := folder / "point.avsc").write_text(json.dumps(SCHEMA))
        self._state = folder / "state"
        self._paths = {name: folder / file for name, file in OUTPUTS.items()}
        self._command = [
            *(sys.executable, "-m", "beam_fkc", "run", topic.url, *JOB, f"--schema={schema}"),
            f"--state={self._state}",
            f"--output={self._paths['output']}",
        ]

    def finish(self) -> dict[str, bytes]:
        done = subprocess.run(self._command, stderr=subprocess.PIPE, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return {name: path.read_bytes() for name, path in self._paths.items()}

    def kill(self, seconds: float, moment: str) -> list[str]:
        """What the kill left behind; nothing if the stream ended first.

        It comes `seconds` after the "start" of reading, or after the first "summary"; or in the
        first "commit" that follows that summary.
        """
        began = time.time()
        with subprocess.Popen(self._command, stderr=subprocess.PIPE, text=True) as run:
            try:
                said = ""
                while "reading kafka://" not in said and (line := run.stderr.readline()):
                    said += line
                written = self._written()
                while moment != "start" and run.poll() is None and self._written() == written:
                    time.sleep(0.01)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    run.wait(0 if moment == "commit" else seconds)
                before = self._files()
                while moment == "commit" and run.poll() is None and self._files() == before:
                    pass
            finally:
                run.kill()
            said += run.stderr.read()
        if run.returncode not in (0, -signal.SIGKILL):
            raise RuntimeError(said)
        commit = read_commit(self._state)
        if commit is not None and commit.checkpoint.status != RUNNING:
            return []
        # Between commits the folder has the manifest and the log that it names, and no more.
        files = self._files()
        logged = sum(size for name, (size, _) in files.items() if name != "manifest.fkc")
        fresh = {name for name, (_, modified) in files.items() if modified > began}
        torn = "manifest.new" in fresh or logged != (commit.log.length if commit else 0)
        facts = {
            "kills": True,
            "inside a commit": fresh and torn,
            "with records committed": commit and commit.checkpoint.counts.get("read"),
        }
        return [name for name, holds in facts.items() if holds]

    def _written(self) -> int:
        return self._paths["output"].stat().st_size if self._paths["output"].exists() else 0

    def _files(self) -> dict[str, tuple[int, float]]:
        found = {}
        for path in self._state.glob("*"):
            with contextlib.suppress(FileNotFoundError):
                found[path.name] = path.stat().st_size, path.stat().st_mtime
        return found


def survive(broker: Broker, kills: int, seed: int) -> Counter[str]:
    """Raise unless every stream that was killed accounts for each record exactly once."""
    topic = Topic(broker.address, f"kills-{seed}", PARTITIONS)
    topic.send((sent := make_stream(seed)).messages)
    expected = Attempts(topic, broker.folder / "unbroken").finish()
    check_account(sent, expected)
    lines = {name: data.count(b"\n") for name, data in expected.items()}
    if min(lines.values()) < 100:
        raise AssertionError(f"too little output to compare: {lines}")
    print(f"seed {seed}; lines of an unbroken run: {lines}", flush=True)
    dice, tally = random.Random(seed), Counter[str]()
    while tally["kills"] < kills:
        stream = Attempts(topic, broker.folder / "killed")
        while tally["kills"] < kills:
            moment = MOMENTS[tally["kills"] % len(MOMENTS)]
            if not (facts := stream.kill(dice.uniform(0, LONGEST_LIFE), moment)):
                break
            tally.update(facts)
        check_account(sent, found := stream.finish())
        tally.update(streams=1, identical=found == expected)
        print(f"sound so far: {dict(tally)}", flush=True)
    return tally


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--kills", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=random.randrange(10**6))
    args = arguments.parse_args()
    with Broker(CACHE / "kills") as broker:
        tally = survive(broker, args.kills, args.seed)
    print(
        f"{tally['kills']} kills in mid-run, {tally['inside a commit']} of them inside a commit: "
        f"all {tally['streams']} streams had each record exactly once, "
        f"and {tally['identical']} of them the very bytes of an unbroken run"
    )


if __name__ == "__main__":
    main()
