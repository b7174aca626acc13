from datetime import timedelta

import pytest

from beam_fkc._options.spans import Span, parse_span
from tests.transforms.support import S, settings


@pytest.mark.parametrize(
    ("value", "span"),
    [
        ("24h", Span(micros=86_400 * S)),
        (" 1H 30MIN ", Span(micros=5400 * S)),
        ("0.1s", Span(micros=100_000)),
        ("250ms", Span(micros=250_000)),
        (timedelta(days=7), Span(micros=604_800 * S)),
        ("10_000pts", Span(points=10_000)),
        ("all", Span()),
        (None, Span()),
    ],
)
def test_spans(value, span):
    assert parse_span(value) == span


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"window": 300}, "window is the bare number 300"),
        ({"every": "60"}, "every is the bare number 60"),
        ({"window": "0s"}, "longer than zero"),
        ({"window": "0pts"}, "from 1 to"),
        ({"window": "1.5pts"}, "window must be a duration"),
        ({"window": "3 fortnights"}, "window must be a duration"),
        ({"window": "3 months"}, "no one length: give days"),
        ({"window": "1M"}, "may be minutes or months: write '1m'"),
        ({"every": "1h 30M"}, "may be minutes or months"),
        ({"max_delay": "1MS"}, "may be milliseconds or months"),
        ({"window": "0.5us"}, "whole number of microseconds"),
        ({"window": "9999999w"}, "1,000 years"),
        ({"window": "100pts"}, "both be durations or both be counts"),
        ({"every": None}, "every is needed"),
        ({"window": None}, "leave out every"),
        ({"window": None, "every": None, "forget_after": "1h"}, "forget_after has no meaning"),
        ({"max_delay": timedelta(seconds=-1)}, "max_delay must be neither negative"),
        ({"max_delay": "5pts"}, "max_delay must be a duration"),
        ({"idle": 0}, "idle must be longer than zero"),
        ({"clock": "wall"}, "clock must be"),
        ({"quotas": {1: 1, "1": 2}}, "twice"),
        ({"delta": 1, "epsilon": 1}, "epsilon"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        settings(**keywords)


def test_defaults():
    timed = settings()
    assert (timed.clock, timed.max_delay, timed.idle) == ("data", 5 * S, 600 * S)
    assert (timed.forget_after, timed.horizon) == (86_400 * S, 86_400 * S)
    assert [settings("1s", "1s").max_delay, settings(clock="watermark").max_delay] == [2 * S, 0]
    counted = settings("9pts", "3pts", fields={"time": None, "time_unit": None})
    assert (counted.clock, counted.idle, counted.forget_after) == ("watermark", None, None)


def test_settings_with_unusual_quotas_can_take_a_runners_defaults():
    first = settings(quotas={"true": 1})
    assert type(first).of(first.options, first.fields).fields == first.fields
