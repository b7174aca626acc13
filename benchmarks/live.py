"""Measures a live run on JSON lines: its speed, its memory, and how long a stop takes.

    python -m benchmarks.live [first] [state] [speed] [memory] [stop] [--data FOLDER] [--repeats N]

first   the way to the first summary, beside the last release
state   speed with and without --state, for one key and for 10,000
speed   speed on ordered and on jittered input, beside the last release on ordered input
memory  peak memory at N and at ten times N records: ordered, jittered and shuffled in their period
stop    from SIGTERM to the exit, with 10,000 keys and a backlog in the pipe

The first two read the pickups, and the others make their own records. Start-up is the same job on
one line, and is taken off. Every run is a process of its own; they take turns, and the best counts.
"""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.command import QUOTAS, avro_job, keyed_job
from benchmarks.common import parser, verdict
from tests.released.releases import RELEASES, export

HERE = Path(__file__).resolve().parents[1]
RUN = [sys.executable, "-m", "beam_fkc", "run", "-", "--features=Lat,Lon", "--group=Base"]
RUN += ["--time=time", "--time-unit=ms", "--every=1h", "--quota", *QUOTAS]
JOBS = {"one key": ["--window=24h"], "10,000 keys": ["--window=2h", "--key=key"]}

#: The job on made-up records, of which a hundred come each second. It has no flag but the question.
MADE_UP = [sys.executable, "-m", "beam_fkc", "run", "-", "--features=x,y", "--group=g", "--time=t"]
MADE_UP += ["--time-unit=ms", "--quota=a=4", "--quota=b=3", "--window=1h", "--every=10m"]
START, STEP, PERIOD = 1_700_000_400_000, 10, 600_000
ORDERS = ("ordered", "jittered", "shuffled")
MEASURES = ("first", "state", "speed", "memory", "stop")


def timed_run(lines: Path, flags: list[str], durable: bool) -> tuple[float, bytes]:
    """The seconds and the output. Both kinds of run end the stream, so they do the same work."""
    state, output = lines.with_name("state"), lines.with_name("out.jsonl")
    command = [*RUN, *flags, f"--output={output}", *([f"--state={state}", "--drain"] * durable)]
    with lines.open("rb") as stdin:
        start = time.perf_counter()
        subprocess.run(command, stdin=stdin, cwd=HERE, check=True, capture_output=True)
        seconds = time.perf_counter() - start
    written = output.read_bytes()
    output.unlink()
    shutil.rmtree(state, ignore_errors=True)
    return seconds, written


def first_summary(checkout: Path, lines: bytes) -> float:
    """From starting the process to reading a summary, while its input stays open."""
    start = time.perf_counter()
    with subprocess.Popen(
        [*RUN, *JOBS["one key"]],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdin.write(lines)
        process.stdin.flush()
        if not process.stdout.readline():
            raise SystemExit(f"the command of {checkout} gave no summary")
        seconds = time.perf_counter() - start
        process.communicate()
    return seconds


def compare_state(name: str, lines: Path, repeats: int) -> None:
    one_line = lines.with_name("one.jsonl")
    with lines.open("rb") as file:
        one_line.write_bytes(file.readline())
        rows = 1 + sum(1 for _ in file)
    times, outputs = defaultdict(list), set()
    for _ in range(repeats):
        for durable in (False, True):
            times[durable, "start"].append(timed_run(one_line, JOBS[name], durable)[0])
            seconds, written = timed_run(lines, JOBS[name], durable)
            times[durable, "whole"].append(seconds)
            outputs.add(hash(tuple(sorted(written.splitlines()))))
    if len(outputs) > 1:
        raise SystemExit(f"{name}: the runs wrote different summaries")
    plain, kept = (rows / (min(times[d, "whole"]) - min(times[d, "start"])) for d in (False, True))
    print(
        f"{name}: {plain:,.0f} records a second, and {kept:,.0f} with --state: "
        f"{kept / plain:.2f} (target 0.8: {'met' if kept >= 0.8 * plain else 'MISSED'})"
    )


def write_records(path: Path, size: int, order: str, keys: int = 1) -> Path:
    """Jitter is up to a second either way. It writes a period at a time, to stay small itself."""
    dice, each = np.random.default_rng(1), PERIOD // STEP
    with path.open("w") as file:
        for first in range(0, size, each):
            times = START + STEP * np.arange(first, min(first + each, size))
            if order == "jittered":
                times += dice.integers(-1000, 1001, len(times))
            elif order == "shuffled":
                dice.shuffle(times)
            names, groups = (
                dice.integers(keys, size=len(times)),
                dice.choice(["a", "b"], len(times)),
            )
            columns = times, names, groups, *dice.normal(size=(2, len(times))).round(5)
            file.writelines(
                f'{{"t":{t},"key":"k{key}","g":"{g}","x":{x},"y":{y}}}\n'
                for t, key, g, x, y in zip(*(column.tolist() for column in columns), strict=True)
            )
    return path


def measured_run(checkout: Path, lines: Path, flags: list[str]) -> tuple[float, float]:
    """Return the seconds and the peak MB of a run, which must count every record."""
    output, log = lines.with_name("out.jsonl"), lines.with_name("log")
    command, env = [*MADE_UP, *flags, f"--output={output}"], {"PYTHONPATH": str(checkout)}
    start, peak = time.perf_counter(), 0.0
    with (
        lines.open("rb") as stdin,
        log.open("wb") as stderr,
        subprocess.Popen(
            command, stdin=stdin, stderr=stderr, cwd=checkout, env=os.environ | env
        ) as run,
    ):
        while run.poll() is None:  # A child's `ru_maxrss` starts at that of this process.
            with contextlib.suppress(OSError, IndexError):
                status = Path(f"/proc/{run.pid}/status").read_text()
                peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
            time.sleep(0.01)
    seconds = time.perf_counter() - start
    if run.returncode or re.search(r" (late|rejected) \(", log.read_text()):
        raise SystemExit(log.read_text())
    output.unlink()
    return seconds, peak


def compare_speed(folder: Path, release: Path, size: int, repeats: int) -> None:
    one_line = write_records(folder / "one.jsonl", 1, "ordered")
    for keys, rows in ((1, size), (10_000, size // 8)):
        flags = ["--key=key", "--window=10m"] * (keys > 1)
        files = {each: write_records(folder / each, rows, each, keys) for each in ORDERS[:2]}
        runs = {"release": (release, files["ordered"])} | {n: (HERE, p) for n, p in files.items()}
        times = defaultdict(list)
        for _ in range(repeats):
            for name, (checkout, lines) in runs.items():
                times[name, "start"].append(measured_run(checkout, one_line, flags)[0])
                times[name, "whole"].append(measured_run(checkout, lines, flags)[0])
        rates = {n: rows / (min(times[n, "whole"]) - min(times[n, "start"])) for n in runs}
        print(f"{keys:,} keys: the release takes {rates['release']:,.0f} ordered records a second")
        for name, least in (("ordered", 1), ("jittered", 0.8)):
            ratio = rates[name] / rates["release"]
            met = "met" if ratio >= least else "MISSED"
            print(f"  {name}: {rates[name]:,.0f}, {ratio:.2f} of that (target {least}: {met})")


def compare_memory(folder: Path, size: int) -> None:
    for order in ORDERS:
        few, many = (
            measured_run(HERE, write_records(folder / "in.jsonl", rows, order), [])[1]
            for rows in (size, 10 * size)
        )
        print(
            f"{order}: {few:.0f} MB for {size:,} records, and {many:.0f} MB for ten times as many: "
            f"{verdict(many / few, 1.1)}"
        )


def stop_seconds(lines: Path, after: float) -> float:
    """Return the time from SIGTERM to the exit. The state must have all that the pipe took."""
    state, output = lines.with_name("state"), lines.with_name("out.jsonl")
    command = [*MADE_UP, "--key=key", f"--state={state}", f"--output={output}"]
    pipes, data = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}, lines.read_bytes()
    halted, sent = threading.Event(), 0

    def send(pipe: int) -> None:
        nonlocal sent
        os.set_blocking(pipe, False)
        while sent < len(data) and not halted.is_set():
            try:
                sent += os.write(pipe, data[sent : sent + (1 << 16)])
            except BlockingIOError:
                time.sleep(0.001)

    with subprocess.Popen(command, cwd=HERE, **pipes) as run:
        run.stderr.readline()
        (writer := threading.Thread(target=send, args=(run.stdin.fileno(),))).start()
        time.sleep(after)
        halted.set()
        writer.join()
        start = time.perf_counter()
        run.send_signal(signal.SIGTERM)
        said = run.stderr.read()
        run.wait()
        seconds = time.perf_counter() - start
    facts = subprocess.check_output([*RUN[:3], "inspect", "--json", str(state)], cwd=HERE)
    read, taken = json.loads(facts)["counts"]["read"], data.count(b"\n", 0, sent)
    if run.returncode or read not in (taken, data.count(b"\n", 0, sent + 1)):
        raise SystemExit(f"the pipe took {taken:,} lines, and the state has {read:,}: {said}")
    shutil.rmtree(state)
    output.unlink()
    return seconds


def time_stops(folder: Path, size: int, repeats: int) -> None:
    lines = write_records(folder / "in.jsonl", size, "jittered", 10_000)
    moments = np.linspace(2, 30, 3 * repeats)
    times = [stop_seconds(lines, after) for after in moments]
    print(f"stops after {moments.round().tolist()} s took {np.round(times, 2).tolist()} s")
    print(f"nothing was lost, and the slowest stop took {verdict(max(times), 2)}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("measures", nargs="*", metavar="|".join(MEASURES))
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--records", type=int, default=1_000_000, help="N, of made-up records")
    args = arguments.parse_args()
    if unknown := set(args.measures).difference(MEASURES):
        arguments.error(f"there is no measure {min(unknown)}")
    measures, release = args.measures or MEASURES, export(RELEASES[-1], HERE / "build/releases")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "first" in measures:
            head = avro_job(args.data).head(400).to_json(orient="records", lines=True).encode()
            rounds = [
                [first_summary(each, head) for each in (HERE, release)]
                for _ in range(args.repeats + 3)
            ]
            ours, theirs = map(min, zip(*rounds, strict=True))
            print(f"first summary: {ours:.2f} s, and {theirs:.2f} s for the release")
        if "state" in measures:
            pickups = avro_job(args.data)
            for name, table in zip(JOBS, (pickups, keyed_job(pickups).head(300_000)), strict=True):
                table.to_json(lines := folder / "in.jsonl", orient="records", lines=True)
                compare_state(name, lines, args.repeats)
        if "speed" in measures:
            compare_speed(folder, release, args.records, args.repeats)
        if "memory" in measures:
            compare_memory(folder, args.records)
        if "stop" in measures:
            time_stops(folder, args.records, args.repeats)


if __name__ == "__main__":
    main()
