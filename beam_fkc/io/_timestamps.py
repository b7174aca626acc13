"""Elements with a timestamp of the DoFn's choosing."""

from typing import Any

from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp


def with_timestamp(value: Any, micros: int) -> Any:
    return GlobalWindows.windowed_value(value, Timestamp(micros=micros))
