"""A job of 08c0760 goes on with whole windows, though its keys and groups have other names now."""

import json
import shutil
from collections import Counter, defaultdict
from datetime import date, datetime
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from beam_fkc import FairCenters, FairCenterSketch
from beam_fkc._core.quotas import window_quotas
from beam_fkc._hosts.beam.dofns import Solve, StreamSketches, ToBlocks
from beam_fkc._hosts.live.keys import LiveKey, decode_key
from beam_fkc._hosts.live.state import read_commit
from tests.released import folders, releases
from tests.released.names import EVERY, FLAGS, GROUPS, KEYS, RECORDS, SIZE, STOP, WINDOW, piped

JOB = {"features": "x", "group": "g", "key": "k", "id": "id", "time": "t", "max_delay": "10s"}
JOB |= {"window": f"{WINDOW}s", "every": f"{EVERY}s"}
#: The values of Python that 08c0760 named as it did these of JSON.
TYPED = {"2024-01-01T00:00:00Z": date(2024, 1, 1), 0.10000000149011612: np.float32(0.1)}


def written():
    return [json.loads(line) for line in Path("out.jsonl").read_bytes().splitlines()]


@pytest.fixture
def before(tmp_path, monkeypatch):
    """Go to a copy of the release's folder, and return the summaries that it had written."""
    shutil.copytree(releases.folder("08c0760") / "names", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return written()


def place(summary):
    return summary["key"], datetime.fromisoformat(summary["window_end"]).timestamp()


def check_whole(before, after):
    windows = defaultdict(list)
    for record in RECORDS:
        first = (record["t"] // EVERY + 1) * EVERY
        for end in range(first, record["t"] + WINDOW + 1, EVERY):
            windows[KEYS[record["k"]], end].append(record)
    assert before
    assert sorted(map(place, before + after)) == sorted(windows)
    for summary in after:
        held = windows[place(summary)]
        quotas = window_quotas(4, Counter(GROUPS[record["g"]] for record in held))
        assert (summary["count"], summary["quotas"]) == (len(held), quotas)
        groups = [center["group"] for center in summary["centers"]]
        assert groups == [GROUPS[RECORDS[center["id"]]["g"]] for center in summary["centers"]]
        assert Counter(groups) <= Counter(quotas)
        radius = max(min(abs(r["x"] - c["vector"][0]) for c in summary["centers"]) for r in held)
        assert radius <= summary["radius_bound"] * (1 + 1e-9)


def test_a_folder_goes_on_through_later_restarts(before):
    assert folders.run_on_pipe(piped(STOP, STOP + 30), FLAGS) == 0
    assert folders.run_on_pipe(piped(STOP + 30, STOP + 90), FLAGS) == 0
    assert folders.run_on_pipe(piped(STOP + 90, SIZE), [*FLAGS, "--drain"]) == 0
    check_whole(before, written()[len(before) :])


def test_a_waiting_record_that_comes_again_counts_once(before):
    assert folders.run_on_pipe(piped(STOP - 4, SIZE), [*FLAGS, "--drain"]) == 0
    check_whole(before, written()[len(before) :])


def test_a_new_folder_gives_each_key_its_one_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert folders.run_on_pipe(piped(0, STOP), FLAGS) == 0
    assert folders.run_on_pipe(piped(STOP, SIZE), [*FLAGS, "--drain"]) == 0
    assert {summary["key"] for summary in written()} == {"2024-01-01", "True", "7", "0.1"}


def on_runner(settings, records, held):
    """Do what a runner does with the steps of a stream, given each key's cells."""

    def cells(key):
        store = held.setdefault(key, LiveKey()).store
        return store.key_state, store.window_state, *store.levels, store.doubtful, Mock(), Mock()

    to_blocks, sketches = ToBlocks(settings, stream=True), StreamSketches(settings)
    to_blocks.start_bundle()
    blocks = [each for r in records for each in to_blocks.process(r, Timestamp(r["t"]))]
    outputs = []
    for block in [*blocks, *to_blocks.finish_bundle()]:
        outputs += sketches.process(block.value, block.timestamp, *cells(block.value[0]))
    for key in held:
        outputs += sketches.on_event_timer(key, MAX_TIMESTAMP, *cells(key))
    return [each.value for batch in outputs for each in Solve(settings).process(batch.value.value)]


@pytest.mark.parametrize("typed", [{}, TYPED])
def test_a_runner_finds_each_key_where_the_release_filed_it(before, typed):
    """A folder holds the same cells as a savepoint, under the same keys."""
    held = {key: decode_key(record) for key, record in read_commit(Path("state")).keys.items()}
    records = [record | {"k": typed.get(record["k"], record["k"])} for record in RECORDS[STOP:]]
    check_whole(before, on_runner(FairCenters(**JOB, k_per_window=4).settings, records, held))


def test_a_key_on_a_runner_gets_its_own_quotas_in_any_spelling():
    own = {"2024-01-01": {"False": 2}, "True": {"False": 3}}
    settings = FairCenters(**JOB, quotas={"False": 1}, quotas_by_key=own).settings
    found = {s["key"]: s["quotas"]["False"] for s in on_runner(settings, RECORDS[:50], {})}
    assert found == dict(zip(KEYS.values(), [2, 3, 3, 1, 1], strict=True))


def test_a_runner_names_a_column_of_both_keys_and_groups_in_both_ways():
    settings = FairCenters(**JOB | {"group": "k"}, k_per_window=1).settings
    [summary, *_] = on_runner(settings, RECORDS[1:2], {})
    assert (summary["key"], summary["quotas"]) == ("true", {"True": 1})


def test_a_sketch_that_took_nanoseconds_as_integers_refuses_to_split_them():
    days = np.array(["2024-01-01", "2024-01-02"], "M8[ns]")
    old, new = FairCenterSketch(k=2, window=50), FairCenterSketch(k=2, window=50)
    old.update_many([[0.0], [1.0]], days.tolist())  # This is how 08c0760 read the array.
    old = FairCenterSketch.from_bytes(old.to_bytes())
    with pytest.raises(ValueError, match=r"go on with groups.astype\('int64'\)"):
        old.update_many([[2.0], [3.0]], days)
    old.update_many([[2.0], [3.0]], days.astype("int64"))
    assert set(old.query().quotas) == set(days.tolist())
    for _ in range(300):
        new.update_many([[0.0], [1.0]], days)
    assert set(new.query().quotas) == {"2024-01-01", "2024-01-02"}
