"""A sketch says what it is."""

from datetime import timedelta

import pytest

from beam_fkc import FairCenterSketch


def test_settings_can_be_read_and_survive_storage():
    made = FairCenterSketch({"a": 2}, timedelta(hours=1), metric="manhattan", epsilon=21)
    made.update([1.0], "a", 5)
    sketch = FairCenterSketch.from_bytes(made.to_bytes())
    assert (sketch.quotas, sketch.window, sketch.outliers) == ({"a": 2}, timedelta(hours=1), 0)
    assert sketch.delta == made.delta == 1
    assert repr(sketch) == (
        "<FairCenterSketch(quotas={'a': 2}, window=datetime.timedelta(seconds=3600), "
        "metric='manhattan', delta=1.0), num_seen=1>"
    )


def test_settings_cannot_be_changed():
    sketch = FairCenterSketch({"a": 2}, None)
    with pytest.raises(TypeError):
        sketch.quotas["a"] = 3
    with pytest.raises(AttributeError, match="window cannot be changed"):
        sketch.window = 5


def test_many_quotas_make_no_long_repr():
    assert len(repr(FairCenterSketch(dict.fromkeys(range(5000), 1), None))) < 200


def test_a_subclass_keeps_its_own_attributes():
    class Mine(FairCenterSketch):
        pass

    sketch = Mine(window=5, k_per_window=2)
    sketch.window = "mine"
    assert (sketch.window, repr(sketch)) == ("mine", "<Mine(window=5, k_per_window=2), num_seen=0>")
