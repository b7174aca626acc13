"""How a Kafka topic is named, and where reading it starts."""

import re
from collections.abc import Mapping

from beam_fkc._errors import UsageError

_BROKER = r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}"
_URL = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([\w.-]{{1,249}})", re.ASCII)
#: Java's names, and librdkafka's.
_RESETS = {
    **dict.fromkeys(["earliest", "smallest", "beginning"], "earliest"),
    **dict.fromkeys(["latest", "largest", "end"], "latest"),
    **dict.fromkeys(["none", "error"], "none"),
}


def reset_of(settings: Mapping[str, str]) -> str:
    """Return `auto.offset.reset` as "earliest", which is the default, "latest" or "none"."""
    if reset := _RESETS.get(settings.get("auto.offset.reset", "earliest").strip().lower()):
        return reset
    raise UsageError("the Kafka setting auto.offset.reset must be earliest, latest or none")


def parse_url(url: str) -> tuple[str, str]:
    """The brokers and the topic of kafka://HOST:PORT[,HOST:PORT...]/TOPIC."""
    if "@" in url:  # not echoed: it may hold a password
        raise UsageError("a kafka:// address takes no user or password: give them as settings")
    if not (match := _URL.fullmatch(url)):
        raise UsageError(f"a Kafka topic is named as kafka://HOST:PORT/TOPIC, not {url!r}")
    return match[1], match[2]
