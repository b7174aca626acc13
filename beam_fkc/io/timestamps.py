"""Elements with a timestamp of the DoFn's choosing."""

from typing import Any

from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils import windowed_value

_WINDOWS = (GlobalWindow(),)  # Making one takes some microseconds.


def with_timestamp(value: Any, micros: int) -> Any:
    return windowed_value.create(value, micros, _WINDOWS)
