"""The steps that encode messages. A runner fails for good on one that its topic refuses."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.encoders import EncodingError, Message
from beam_fkc._formats.messages.throttle import Throttle
from beam_fkc._operator.metrics import NAMESPACE, UNWRITTEN
from beam_fkc._operator.outputs import unwritten_entry

_Encoder = Callable[[Mapping[str, Any]], Message]

_UNWRITTEN = Metrics.counter(NAMESPACE, UNWRITTEN)
_LOG = logging.getLogger(__name__)


class EncodeMessages(beam.PTransform):
    def __init__(self, encode: _Encoder, max_bytes: int | None, label: str | None = None) -> None:
        super().__init__(label)
        if max_bytes is not None and (type(max_bytes) is not int or max_bytes < 1):
            raise UsageError(f"max_bytes must be a positive integer, not {max_bytes!r}")
        self._limited = _Limited(encode, max_bytes)

    def default_label(self) -> str:
        return type(self).__name__

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        return entries | "Encode" >> beam.ParDo(_Encode(self._limited))

    def unwritten(self) -> beam.PTransform:
        """Takes the same input, and gives each entry that has no message as a rejected record."""
        # It encodes again, since a second output would rename the step that savepoints know.
        return beam.ParDo(_FindUnwritten(self._limited))


class _Limited:
    def __init__(self, encode: _Encoder, max_bytes: int | None) -> None:
        self._encode, self._max_bytes = encode, max_bytes

    def __call__(self, entry: Mapping[str, Any]) -> Message:
        key, value = self._encode(entry)
        if self._max_bytes is not None and (size := len(key) + len(value)) > self._max_bytes:
            raise EncodingError(
                f"its message takes {size:,} bytes, over the limit of {self._max_bytes:,}"
            )
        return key, value


class _Encode(beam.DoFn):
    def __init__(self, encode: _Encoder) -> None:
        self._encode, self._throttle = encode, Throttle()

    def process(self, entry: Mapping[str, Any]) -> Iterator[Message]:
        try:
            yield self._encode(entry)
        except EncodingError as error:
            _UNWRITTEN.inc()
            if self._throttle.allows():
                _LOG.warning("left an entry out of its topic (`unwritten` counts them): %s", error)


class _FindUnwritten(beam.DoFn):
    def __init__(self, encode: _Encoder) -> None:
        self._encode = encode

    def process(self, entry: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        try:
            self._encode(entry)
        except EncodingError as error:
            yield unwritten_entry(entry, str(error))
