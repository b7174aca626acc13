"""Where reading starts: at a saved position that still holds, or where a fresh run does."""

from collections.abc import Callable, Sequence
from typing import NotRequired, TypedDict

from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.live.kafka.client import Warn
from beam_fkc._hosts.live.kafka.settings import FAIL_ON_LOSS, ClientSettings

#: The first offset that a partition still has, and the next to be written.
Kept = tuple[int, int]


class Identity(TypedDict):
    """None is what a broker does not tell."""

    topic: str
    topic_id: str | None
    cluster: str | None


class TopicPosition(Identity):
    """It is stored as JSON, and is part of the state folder's format."""

    offsets: list[int]  #: for each partition, of the next message to take
    before: list[list[int]]  #: for each partition, its `Lane.before`
    heard: NotRequired[list[int]]  #: for each, its `PartitionQueue.heard`
    epochs: NotRequired[list[Sequence[int] | None]]  #: for each, its `PartitionQueue.epoch`
    again: NotRequired[list[int]]  #: the offsets at which a batch that was left unfinished ends


def check_same_topic(saved: Identity, found: Identity) -> None:
    def differs(old: str | None, new: str | None) -> bool:
        return None not in (old, new) and old != new

    topic, afresh = saved["topic"], "so its offsets mean nothing here: start with a new --state"
    if topic != found["topic"]:
        raise UsageError(f"the state is of the topic {topic}, not {found['topic']}, {afresh}")
    if differs(saved["cluster"], found["cluster"]):
        clusters = f"{saved['cluster']}, not {found['cluster']}"
        raise UsageError(f"the state is of the Kafka cluster {clusters}, {afresh}")
    if differs(saved["topic_id"], found["topic_id"]):
        raise UsageError(f"the topic {topic} was deleted and created again, {afresh}")


def resumed_offsets(
    saved: TopicPosition, kept: list[Kept], settings: ClientSettings, warn: Warn
) -> list[int]:
    """A partition that was added since is read from its start."""
    offsets = saved["offsets"]
    if len(kept) < len(offsets):
        raise UsageError(
            f"the topic {saved['topic']} has {len(kept)} partitions and had {len(offsets)}, "
            "so it was deleted and created again: start with a new --state"
        )
    offsets = [*offsets, *[0] * (len(kept) - len(offsets))]
    return [
        checked_offset(saved["topic"], number, offset, kept[number], settings, warn)
        for number, offset in enumerate(offsets)
    ]


def checked_offset(
    topic: str, partition: int, offset: int, kept: Kept, settings: ClientSettings, warn: Warn
) -> int:
    """`offset` if the partition has it. Otherwise the nearest, if a loss is allowed."""
    first, end = kept
    if first <= offset <= end:
        return offset
    loss = f"partition {partition} of {topic} " + (
        f"no longer has offsets {offset:,} to {first - 1:,}, which were never read"
        if offset < first
        else f"was read up to offset {offset:,}, and now ends at {end:,}"
    )
    report_loss(loss, settings, warn)
    return min(max(offset, first), end)


def report_loss(loss: str, settings: ClientSettings, warn: Warn) -> None:
    """End the run, unless a loss is allowed."""
    if settings.fail_on_loss:
        raise DataError(f"{loss}: to go on from what it has, give --kafka {FAIL_ON_LOSS}=false")
    warn(f"{loss}; going on from what it has")


def fresh_offsets(
    kept: list[Kept],
    ends: list[int],
    committed: Callable[[], list[int]],
    settings: ClientSettings,
    warn: Warn,
) -> list[int]:
    """As Java's consumer: the group's offsets, or else where `auto.offset.reset` says."""
    offsets = committed() if settings.group else [-1] * len(kept)
    for number, (offset, (first, last)) in enumerate(zip(offsets, kept, strict=True)):
        if first <= offset <= last:
            continue
        lack = f"the group {settings.group} has no offset that partition {number} still has"
        if settings.reset == "none":
            lack = lack if settings.group else "there is no group.id"
            raise UsageError(f"{lack}, and auto.offset.reset is none: set it to earliest or latest")
        if offset >= 0:
            warn(f"{lack}, so reading starts at the {settings.reset} message")
        offsets[number] = first if settings.reset == "earliest" else ends[number]
    return offsets
