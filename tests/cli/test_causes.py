"""Rejects are counted by their cause, whatever their places and their values."""

import pytest

from beam_fkc._hosts import closing

PLACE = "in/part 2.csv, row 17 (counting from 0): "


@pytest.mark.parametrize(
    ("reason", "alike"),
    [
        (f"{PLACE}x1 is 'a, which b', which is not a number", "x1 is 7, which is not a number"),
        ("row 3 (counting from 0): x2 is missing or null", f"{PLACE}x2 is missing or null"),
        ("v[12] is inf, which is not a finite number", "v[0] is nan, which is not a finite number"),
        (f"{PLACE}the row has 3 values: 'a,b,c'", "the row has 1 values: 'd'"),
        ("the kept columns take 1,048,577 bytes", "the kept columns take 2,000,000 bytes"),
    ],
)
def test_the_commonest_cause_is_given_by_its_first_reason(monkeypatch, reason, alike):
    monkeypatch.setattr(closing, "_MOST_CAUSES", 2)
    causes = closing.Causes()
    for each in ("x3 is missing or null", reason, "y is empty", alike):
        causes.add(each)
    assert causes.tally() == [("x3 is missing or null", 1), (reason, 2)]
    assert str(causes.nothing_usable()).endswith(f"in 2 of 4, is as in: {reason}")
