"""Code and commands that were written for a release still mean the same."""

import pytest

from beam_fkc import FairCenters
from tests.released import interface, releases

JOB = {"features": ["x"], "group": "g", "quotas": {"a": 1}, "window": "1h", "every": "1h"}

#: The defaults that were changed on purpose, by (import, keyword). CHANGELOG.md explains each.
NEW_DEFAULTS = {
    ("beam_fkc.io:ReadKafka", "timestamps"): "None",
    ("beam_fkc.io:ReadKafka", "packed"): "True",
    ("beam_fkc:select", "metric"): "None",  # With named features, that is still euclidean.
}


IMPORTS = [case for case in releases.cases("imports") if interface.is_documented(case[1])]


@pytest.mark.parametrize(("release", "path"), IMPORTS)
def test_an_import_works_and_takes_the_same_arguments(release, path):
    then, now = releases.golden(release, "imports")[path], interface.describe(path)
    assert now.keys() == then.keys()
    if "bases" in then:
        assert set(now["bases"]) >= set(then["bases"])
    if "defaults" in then:
        assert now["positional"][: len(then["positional"])] == then["positional"]
        optional = {n: d for n, d in then["defaults"].items() if d != interface.REQUIRED}
        expected = {name: NEW_DEFAULTS.get((path, name), old) for name, old in optional.items()}
        assert {name: now["defaults"].get(name) for name in optional} == expected
        required = {n for n, d in now["defaults"].items() if d == interface.REQUIRED}
        assert required <= then["defaults"].keys() - optional.keys() <= now["defaults"].keys()


@pytest.mark.parametrize(
    ("keyword", "good", "bad"),
    [
        ("delta", 1.0, -1.0),
        ("beta", 1.0, -1.0),
        ("epsilon", 1.0, -1.0),
        ("metric", "manhattan", "cosine"),
        ("solver", "chen", "nobody"),
        ("distance_range", (0.1, 10.0), (10.0, 0.1)),
    ],
)
def test_the_transform_reads_the_keywords_of_the_sketch(keyword, good, bad):
    FairCenters(**JOB, **{keyword: good})
    with pytest.raises(ValueError, match=f"{keyword}|{bad}"):
        FairCenters(**JOB, **{keyword: bad})


def test_the_transform_reads_compact():
    FairCenters(**JOB, compact=True)
    with pytest.raises(ValueError, match="compact"):
        FairCenters(**JOB, compact=True, delta=1.0)


@pytest.mark.parametrize(("release", "command"), releases.cases("flags"))
def test_every_flag_takes_what_it_took(release, command):
    then, now = releases.golden(release, "flags")[command], interface.flags(command)
    kept = {flag: [form for form in then[flag] if form in now.get(flag, ())] for flag in then}
    assert kept == then
