import pytest

from beam_fkc import Fields, UsageError


def test_each_needed_column_is_listed_once():
    fields = Fields(["x", "y"], "g", time="t", id="t", keep="x")
    assert fields.columns == ("x", "y", "g", "t")
    assert (fields.features, fields.keep) == (("x", "y"), ("x",))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": []}, "at least one"),
        ({"features": ["x", "x"]}, "'x' twice"),
        ({"features": 3}, "3 is not one"),
        ({"group": []}, "group takes column names"),
        ({"key": ""}, "key takes column names"),
        ({"time_unit": "s"}, "needs a time column"),
        ({"time": "t", "time_unit": "days"}, "s, ms, us, ns or excel"),
        ({"time": "t", "time_unit": "s", "time_format": "%Y"}, "not both"),
        ({"time": "t", "time_format": "dd/mm/yyyy"}, "not a time format"),
        ({"time": "t", "time_format": "%Y %m %m"}, "not a time format"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(UsageError, match=message):
        Fields(**{"features": ["x"], "group": "g"} | settings)
