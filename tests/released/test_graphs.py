"""A job that a release started can be updated or resumed: its graph's names are all still here."""

import pytest

from beam_fkc._hosts.live.kafka import client as topic_limit
from tests.released import graphs, releases


@pytest.mark.parametrize(("release", "job"), releases.cases("graphs"))
def test_labels_coders_state_and_timers_stay(release, job, monkeypatch):
    monkeypatch.setattr(topic_limit, "max_message_bytes", lambda *_: None)  # No broker is there.
    then = releases.golden(release, "graphs")[job]
    now = graphs.describe(graphs.JOBS[job](releases.ROOT))
    assert graphs.released_part(now, then) == then


@pytest.mark.parametrize("release", releases.RELEASES)
def test_timer_tags_stay(release):
    assert set(graphs.timer_tags()) >= set(releases.golden(release, "timer-tags"))
