"""Signatures, flags, fingerprints and the reference all follow from one declaration."""

import dataclasses
import inspect
import pydoc
from pathlib import Path

import pytest

from beam_fkc import FairCenters, FairCenterSketch, Fields, merge, solve
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._operator.key_state import KeyState
from beam_fkc._operator.windows import WindowCursor
from beam_fkc._options import catalog, checks
from beam_fkc._options.declare import Stored, declared
from beam_fkc._options.reference import reference
from beam_fkc._records.fields import EXCEL, TIME_UNITS

JOB = {"features": ["x"], "group": "g", "quotas": {"a": 1}, "window": "1h", "every": "1h"}
CALLERS = [
    (FairCenters, catalog.TransformOptions, lambda **more: FairCenters(**JOB, **more)),
    (FairCenterSketch, catalog.SketchOptions, lambda **more: FairCenterSketch({}, 5, **more)),
    (solve, catalog.SolveOptions, lambda **more: solve([], [], {}, **more)),
    (merge, catalog.QueryOptions, lambda **more: merge([FairCenterSketch({}, 5)], **more)),
    (FairCenterSketch.query, catalog.QueryOptions, FairCenterSketch({}, 5).query),
]


@pytest.mark.parametrize(("public", "options", "call"), CALLERS, ids=lambda v: v.__name__)
def test_the_signature_is_true(public, options, call):
    parameters = inspect.signature(public).parameters
    assert not any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters.values())
    shown = " ".join(pydoc.render_doc(public, renderer=pydoc.plaintext).replace("|", "").split())
    for name, option in declared(options).items():
        required = option.default is dataclasses.MISSING
        assert parameters[name].default == (inspect.Parameter.empty if required else option.default)
        assert f"{name}: {option.help}" in shown
    for unknown in ("points", "micros"):
        with pytest.raises(
            TypeError, match=rf"{public.__name__}\(\) got an unexpected .*{unknown}"
        ):
            call(**{unknown: 5})


def test_a_jobs_queries_do_not_take_its_quotas_for_their_own():
    """They have the same name, but a key may have other quotas than the job's."""
    job = catalog.TransformOptions(**JOB, sticky=0.1, effort=2, typical=0.5)
    assert catalog.QueryOptions.picked_from(job) == catalog.QueryOptions(sticky=0.1, effort=2)


def test_a_mistyped_or_missing_keyword_is_named():
    with pytest.raises(TypeError, match="Did you mean 'outliers'"):
        FairCenters(**JOB, outlier=3)
    with pytest.raises(TypeError, match=r"FairCenters\(\) missing .* 'window'$"):
        FairCenters(features="x", group="g")


def test_an_option_cannot_be_assigned_since_it_would_be_ignored():
    for made in (FairCenterSketch({"a": 1}, 5), FairCenters(**JOB)):
        for name in ("quotas", "window", "outliers"):
            with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
                setattr(made, name, 2)
        made.note = "users' own attributes are theirs"


def test_a_subclass_may_use_the_options_names():
    class Hourly(FairCenters):
        def __init__(self, window):
            self.window = window
            super().__init__(**JOB | {"window": f"{window}h"})
            self.quotas = "mine"

    made = Hourly(2)
    assert (made.window, made.quotas, made.settings.config.micros) == (2, "mine", 7_200_000_000)


@pytest.mark.parametrize(
    ("names", "source"),
    [
        (catalog.SolveKeywords.__annotations__, declared(catalog.SolveOptions)),
        (catalog.QueryKeywords.__annotations__, declared(catalog.QueryOptions)),
        (Fields.__match_args__, declared(catalog.ColumnOptions)),
        (METRICS, checks.METRIC_NAMES),
        ([*TIME_UNITS, EXCEL], declared(catalog.ColumnOptions)["time_unit"].check.choices),
    ],
)
def test_lists_that_repeat_the_names_are_whole(names, source):
    assert set(names) == set(source)


#: For each option, a value other than that of `KEYED`.
KEYED = JOB | {"time": "t", "key": "k"}
CHANGES = {
    "features": ["y"],
    "categorical": {"c": ["a"]},
    "missing": ["NA"],
    "exact_names": True,
    "vectors": False,
    "latitude_first": True,
    "group": "h",
    "eligible": "e",
    "time": "u",
    "key": "other",
    "id": "i",
    "keep": ["x"],
    "time_unit": "s",
    "time_format": "%Y",
    "timezone": "Europe/Rome",
    "dimensions": 1,
    "metric": "manhattan",
    "solver": "chen",
    "outliers": 1,
    "max_points": 100,
    "k_per_window": 1,
    "k": 2,
    "balance": {"g": "equal"},
    "fixed": [[0]],
    "typical": 0.1,
    "cluster_sizes": True,
    "delta": 1,
    "epsilon": 10.5,  # the default delta
    "beta": 1,
    "compact": True,
    "distance_range": (1, 2),
    "polish": False,
    "effort": 2,
    "sticky": 0.1,
    "quotas": {"a": 2},
    "quotas_by_key": {"some other key": {"a": 2}},
    "window": "2h",
    "every": "2h",
    "scale": {"x": 2},
    "columns": ["x"],
    "clock": "watermark",
    "max_delay": "1m",
    "idle": "1m",
    "max_jump": "1m",
    "max_waiting_mib": 1,
    "forget_after": "1m",
    "shards": 2,
    "spread": True,
}


@pytest.mark.parametrize(
    "option", declared(catalog.TransformOptions).values(), ids=lambda o: o.name
)
def test_state_depends_on_the_options_that_say_so(option):
    job = KEYED | ({"quotas": {"a": (0, 2)}, "k": 1} if option.name == "k" else {})
    job |= {"quotas": None, "k": 1} if option.name == "balance" else {}
    state = KeyState(WindowCursor(position=1))  # Only a sketch depends on quotas.
    stored = state.to_bytes(FairCenters(**job).settings)
    instead = {"quotas": None} if option.name == "k_per_window" else {}
    changed = FairCenters(**job | instead | {option.name: CHANGES[option.name]}).settings
    if option.stored is Stored.NO:
        assert state.to_bytes(changed) == stored
    elif option.name in ("quotas", "k"):
        assert KeyState.from_bytes(stored, changed).earlier.change.raised
    else:
        with pytest.raises(ValueError, match=f"{option.name}( or typical)? was"):
            KeyState.from_bytes(stored, changed)


def test_the_reference_is_up_to_date():
    page = Path(__file__).parents[1] / "docs/reference/options.md"
    assert page.read_text("utf-8") == reference(), "run `make reference`"
