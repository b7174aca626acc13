import pytest

from beam_fkc._cli.jobs import causes
from beam_fkc._cli.jobs.causes import Causes, cause_of

PLACE = "in/part 2.csv, row 17 (counting from 0): "


@pytest.mark.parametrize(
    ("reason", "cause"),
    [
        (f"{PLACE}x1 is 'a, which b', which is not a finite number", "x1 is not a finite number"),
        ("row 3 (counting from 0): x2 is missing or null", "x2 is missing or null"),
        ("v[12] is inf, which is not a finite number", "v[N] is not a finite number"),
        (
            f"{PLACE}the row has 3 values where the header has 4: 'a,b,c'",
            "the row has N values where the header has N",
        ),
        ("the kept columns take 1,048,577 bytes as JSON", "the kept columns take N bytes as JSON"),
    ],
)
def test_a_cause_has_no_place_and_no_value(reason, cause):
    assert cause_of(reason) == cause


def test_the_commonest_cause_is_given_by_its_first_reason(monkeypatch):
    monkeypatch.setattr(causes, "_MOST_CAUSES", 2)
    found = Causes()
    for reason in ("g is empty", "x is 'a', which is bad", "y is empty", "x is 7, which is bad"):
        found.add(reason)
    assert found.tally() == [("g is empty", 1), ("x is 'a', which is bad", 2)]
    assert str(found.nothing_usable()) == (
        "no record was usable. The commonest cause, in 2 of 4, is as in: x is 'a', which is bad"
    )
