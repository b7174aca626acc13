"""Keep passwords out of all that the command logs or says, whoever wrote the message.

Whatever reads a secret notes it here. Every message and log record then goes through `scrub`.
"""

import contextlib
import logging
import re
import traceback
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import unquote

_SECRET_NAME = re.compile(
    r"password|passphrase|secret|jaas|token$|credential|keystore\.key|key\.pem|user\.info"
    r"|oauthbearer\.config",
    re.I,
)
_LOGIN = re.compile(r"(?:password|secret|token)\w*\s*=\s*(?:\"(.+?)\"|'(.+?)'|([^\s;]+))", re.I)
_KAFKA_FLAG = re.compile(r"^--(?:output-)?kafka=")
_IN_URL = re.compile(r"://[^/:@]*:(.+)@")

_known: set[str] = set()


def note(secret: str) -> None:
    """Hide this text from now on, also as `repr` spells it."""
    if secret:
        _known.update((secret, repr(secret)[1:-1]))


def note_setting(name: str, value: str) -> None:
    """Hide a setting's value if its name shows it to be a secret.

    A client quotes pieces of a JAAS line in its errors, so the password in one is noted alone too.
    """
    if _SECRET_NAME.search(name):
        note(value)
        for found in _LOGIN.findall(value):
            note("".join(found))


def note_words(words: Iterable[str]) -> None:
    """Hide the passwords in the words of a command line: in Kafka's settings, and in URLs."""
    for word in words:
        name, _, value = _KAFKA_FLAG.sub("", word).partition("=")
        if "." in name:  # Kafka's names have a dot, so `--quota secret=2` hides nothing.
            note_setting(name, value)
        for password in _IN_URL.findall(word):
            note(password)
            note(unquote(password))


def scrub(text: str) -> str:
    """Return the text with *** in place of each secret."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def are_known() -> bool:
    """Say whether any secret has been noted."""
    return bool(_known)


@contextlib.contextmanager
def kept_out_of_logs(words: Iterable[str]) -> Iterator[None]:
    """Scrub every log record inside the block, and forget all secrets at its end.

    It starts with the secrets in the raw command line, since a mistyped flag may be echoed.
    """
    note_words(words)
    make = logging.getLogRecordFactory()
    logging.setLogRecordFactory(lambda *args, **named: _scrubbed(make(*args, **named)))
    try:
        yield
    finally:
        logging.setLogRecordFactory(make)
        _known.clear()


def _scrubbed(record: logging.LogRecord) -> Any:
    if _known:
        try:
            text = record.getMessage()
        except (TypeError, ValueError):  # A log call with the wrong arguments must not raise.
            text = str(record.msg)
        if record.exc_info:
            text = f"{text}\n{''.join(traceback.format_exception(*record.exc_info))}"
        record.msg, record.args, record.exc_info = scrub(text), (), None
    return record
