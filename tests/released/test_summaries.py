"""Pickled summaries load in every later release, since they name only public classes."""

import io
import pickle

import pytest

import beam_fkc
from tests.released import estimators, releases, sketches, summaries


@pytest.mark.parametrize(("release", "name"), releases.cases("summaries"))
def test_a_released_summary_reads_tables_as_it_did(release, name):
    summary = pickle.loads((releases.folder(release) / f"summaries/{name}.pickle").read_bytes())
    expected = releases.golden(release, "summaries")[name]
    assert summaries.answers(summary) == expected
    assert summaries.answers(pickle.loads(pickle.dumps(summary))) == expected


def test_the_first_version_of_the_state_loads():
    summary = pickle.loads((releases.GOLDEN / "summary-v1.pickle").read_bytes())
    assert summaries.answers(summary) == releases.golden("08c0760", "summaries")["categories"]


def test_a_later_version_is_refused():
    state = summaries.CASES["solved"]().__getstate__() | {"version": 2}
    with pytest.raises(ValueError, match="upgrade beam-fkc"):
        object.__new__(beam_fkc.Summary).__setstate__(state)


@pytest.mark.parametrize(
    "make",
    [
        summaries.CASES["categories"],
        lambda: sketches.record("scaled-function")[0],
        lambda: estimators.record("capped")[0],
    ],
)
def test_a_new_pickle_names_only_public_classes(make):
    modules = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Noting(io.BytesIO(pickle.dumps(make()))).load()
    assert {each for each in modules if "beam_fkc" in each} - {"beam_fkc.sklearn"} == {"beam_fkc"}
