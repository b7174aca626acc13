"""Fetches and registers schemas with Confluent's client, and decides what its failures mean.

The client makes the requests. What it leaves open is whose fault a failure is, and a stream must
know: a message is rejected only if the registry works, and goes on having no usable schema for its
id. Any other failure is retried and then raised, so that the runner retries the bundle.
"""

from __future__ import annotations

import contextlib
import json
import logging
import re
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.schema import normal_form, parse_json
from beam_fkc._formats.messages.framing import CONFLUENT, Framing
from beam_fkc._formats.messages.registry_access import Auth, RegistryAccess, RegistryError

#: Seconds for which a registry that is down is retried, and the first and the longest pause.
RETRY_SECONDS, FIRST_PAUSE, _MAX_PAUSE = 600.0, 0.2, 15.0
#: Seconds for which a registry that works is asked again for an id that it does not give. They
#: must be well within a runner's time for a checkpoint, or the job restarts before they pass.
GRACE_SECONDS = 30.0
#: In the long run, waiting for such ids and asking again each take one part in so many of the time.
_TIME_SHARE = 10
#: Messages in another framing may each seem to have an id of their own. After so many ids without
#: a schema, a batch asks only for ids that are as small as a registry's.
_MAX_MISSES, _USUAL_IDS = 64, 2**24
_MAX_ID, _MAX_REMEMBERED = 2**31 - 1, 10_000

#: The error codes for no such subject, version and schema. A plain 404 is a wrong address.
_ABSENT = (40401, 40402, 40403)
#: Statuses that say nothing about what was asked for. 0 stands for no answer at all.
_GENERAL = (0, 401, 408, 429, 502, 503, 504)
#: A server that is going down ends a handshake in one of these ways.
_HANG_UPS = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)
_CONTEXT = re.compile(r"(:\.[^:]+:)?(.*)", re.DOTALL)
_LOG = logging.getLogger(__name__)

_SchemaId = int | UUID
#: Makes one request with a `SchemaRegistryClient`.
_Call = Callable[[Any], Any]


def registry_for(
    framing: Framing, url: str | None, auth: Auth, subject: str | None = None
) -> Registry | None:
    """Return the registry that a framing needs, or None if it needs none."""
    if framing != CONFLUENT:
        return None
    if url is None:
        raise UsageError("the confluent framing needs a schema registry (--registry URL)")
    return Registry(url, auth, subject)


class Registry:
    """Looks schemas up in a registry, and registers them. It can be sent to workers.

    `subject` is that of the topic, by which the registry finds an id in another context.
    """

    def __init__(self, url: str, auth: Auth = None, subject: str | None = None) -> None:
        self.access, self._subject = RegistryAccess(url, auth), subject
        self._name = f"the schema registry {self.access.url}"
        self._client: Any = None
        self._known_id: tuple[int, str | None] = 1, None  # until one is known to have a schema
        self._misses: dict[_SchemaId, _Miss] = {}
        self._waited, self._waited_at = 0.0, 0.0

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the client, which holds the secrets, and this process's clock."""
        return vars(self) | {"_client": None, "_misses": {}, "_waited": 0.0, "_waited_at": 0.0}

    def schemas(self, ids: Sequence[_SchemaId]) -> dict[_SchemaId, Any]:
        """Return the schema of each id in normal form, or a ValueError if it is unusable for good.

        An id that the registry does not give is left out, and `why_missing` has the cause. List
        the commonest ids first, since they are the least likely to be stray ones.
        """
        if len(self._misses) >= _MAX_REMEMBERED:
            self._misses.clear()
        found: dict[_SchemaId, Any] = {}
        missed = 0
        for each in ids:
            due = each not in self._misses or time.monotonic() >= self._misses[each].next_ask
            if due and (missed < _MAX_MISSES or _is_usual(each)):
                found |= self._look_up(each)
                missed += each not in found
        # A large number is far more likely to be the start of a message in another framing.
        likely = [each for each in ids if _is_usual(each) or isinstance(each, UUID)]
        return found | self._wait_for([each for each in likely if each in self._misses])

    def why_missing(self, schema_id: _SchemaId) -> str:
        """Say why `schemas` left an id out."""
        if schema_id in self._misses:
            return self._misses[schema_id].cause
        return "it was not looked up, since many ids that came with it have no schema"

    def register(self, subject: str, schema: Any, patience: float | None = None) -> int:
        """Return the id of the schema, which is registered only if the subject lacks it.

        `patience` is how many seconds a failing call is retried, if not `RETRY_SECONDS`.
        """

        def id_from(call: Callable[[Any, Any], Any]) -> int:
            def ask(client: Any) -> int:
                from confluent_kafka.schema_registry import Schema

                return int(call(client, Schema(json.dumps(schema))))

            return self._send(ask)

        def look_up_or_add() -> int:
            try:
                return id_from(lambda client, new: client.lookup_schema(subject, new).schema_id)
            except _CallFailed as failure:
                if not failure.is_absent and failure.status != 403:
                    raise self._explained(failure, subject) from None
            try:
                return id_from(lambda client, new: client.register_schema(subject, new))
            except _CallFailed as failure:
                raise self._explained(failure, subject) from None

        return self._retried(look_up_or_add, patience or RETRY_SECONDS)

    def _explained(self, failure: _CallFailed, subject: str) -> Exception:
        """Return a RegistryError if this refusal of a schema would only come again."""
        advice = {
            403: "the account must be able to read the subject, and unless the schema is "
            "there already, to write it",
            409: "it is not compatible with the subject's earlier ones",
            422: "the registry or the subject may be read-only",
        }
        if failure.status not in advice:
            return failure
        return RegistryError(
            f"{self._name} does not take the summaries' schema as {subject} "
            f"({failure}): {advice[failure.status]}"
        )

    def _wait_for(self, missing: list[_SchemaId]) -> dict[_SchemaId, Any]:
        """Ask again for these ids until each is given, or its grace has ended.

        Time spent here is forgiven slowly, and at most two graces may be owed. So an endless
        supply of stray ids slows a stream by a fixed share, and never stops it.
        """
        found: dict[_SchemaId, Any] = {}
        start, pause = time.monotonic(), FIRST_PAUSE
        owed = max(self._waited - (start - self._waited_at) / _TIME_SHARE, 0.0)
        limit, now = start + 2 * GRACE_SECONDS - owed, start
        while now < limit and (
            missing := [n for n in missing if n not in found and now < self._misses[n].grace_ends]
        ):
            first = self._misses[missing[0]]
            if pause == FIRST_PAUSE and limit - now > pause:
                _LOG.warning("waiting for the schema of id %s: %s", missing[0], first.cause)
            time.sleep(min(pause, first.grace_ends - now, limit - now))
            for each in missing[:_MAX_MISSES]:
                found |= self._look_up(each)
            now, pause = time.monotonic(), min(2 * pause, _MAX_PAUSE / 3)
        self._waited, self._waited_at = min(owed + now - start, 2 * GRACE_SECONDS), now
        return found

    def _look_up(self, schema_id: _SchemaId) -> dict[_SchemaId, Any]:
        """Return this id's entry for `schemas`, or else none, and note the miss."""
        start, earlier = time.monotonic(), self._misses.pop(schema_id, None)
        try:
            return {schema_id: self._schema(schema_id)}
        except ValueError as error:
            return {schema_id: error}
        except _NotGiven as error:
            now = time.monotonic()
            grace_ends = earlier.grace_ends if earlier else now + GRACE_SECONDS
            rest = min((now - start) * _TIME_SHARE * (len(self._misses) + 1), RETRY_SECONDS)
            self._misses[schema_id] = _Miss(str(error), grace_ends, now + rest)
            return {}

    def _schema(self, schema_id: _SchemaId) -> Any:
        if isinstance(schema_id, UUID):
            schema = self._fetch(lambda client: _whole(client.get_schema_by_guid(str(schema_id))))
        elif schema_id > _MAX_ID:
            raise _NotGiven("no registry has so large an id")
        else:
            schema = self._fetch_by_id(schema_id)
        context = self._context_of(schema_id, schema) if schema.references else ""
        try:
            return normal_form(_parsed(schema), list(self._referred(schema, context, set())))
        except RecursionError:
            raise ValueError("it nests too deep to be read") from None

    def _fetch_by_id(self, number: int) -> Any:
        """Fetch an id under the topic's subject, and else without, since it may be another's."""

        def under(subject: str | None) -> Any:
            schema = self._fetch(lambda client: _whole(client.get_schema(number, subject)))
            self._known_id = number, subject
            return schema

        if self._subject:
            with contextlib.suppress(_NotGiven):
                return under(self._subject)
        return under(None)

    def _context_of(self, schema_id: _SchemaId, schema: Any) -> str:
        """Return the context in which the topic's subject has this schema, as a prefix."""

        def subjects(client: Any) -> list[tuple[str, str]]:
            if isinstance(schema_id, UUID):
                names = [client.lookup_schema(self._subject, schema, deleted=True).subject]
            else:
                names = client.get_subjects_by_schema_id(schema_id, self._subject, deleted=True)
            return list(map(_split, names))

        if self._subject:
            with contextlib.suppress(_NotGiven):
                own = _split(self._subject)[1]
                return min((c for c, name in self._fetch(subjects) if name == own), default="")
        return ""

    def _referred(self, schema: Any, context: str, seen: set[str]) -> Iterator[Any]:
        """Fetch the schemas that one refers to, each after those that it needs itself.

        As in Confluent's deserializer, a reference's name only tells it from the others.
        """
        for reference in schema.references:
            name, subject, version = reference.name, reference.subject, reference.version
            if (type(name), type(subject), type(version)) != (str, str, int):
                raise ValueError("one of its references lacks a name, subject or version")
            if name not in seen:
                seen.add(name)
                subject = subject if _split(subject)[0] else context + subject
                referred = self._fetch_version(subject, version)
                yield from self._referred(referred, _split(subject)[0], seen)
                yield _parsed(referred)

    def _fetch_version(self, subject: str, version: int) -> Any:
        try:
            return self._fetch(lambda c: _whole(c.get_version(subject, version, True).schema))
        except _NotGiven as error:
            raise _NotGiven(f"it refers to version {version} of {subject!r}: {error}") from None

    def _fetch(self, call: _Call) -> Any:
        """Make a request with retries, and raise `_NotGiven` if only this request fails.

        An error is the request's own if it comes again right after another request has worked.
        """

        def ask() -> Any:
            for registry_works in (False, True):
                try:
                    return self._send(call)
                except _CallFailed as failure:
                    if failure.is_absent:
                        raise _NotGiven("the registry does not know it") from None
                    if failure.status in _GENERAL or not (registry_works or self._works(failure)):
                        raise
                    verb = "refuses access to" if failure.status == 403 else "fails on"
                    cause = f"the registry {verb} it ({failure})"
            raise _NotGiven(cause)

        return self._retried(ask, RETRY_SECONDS)

    def _works(self, failure: _CallFailed) -> bool:
        """Say whether other requests work. After a 403, one must really give something."""
        probes: list[_Call] = [self._ask_for_known_id, lambda client: client.get_subjects(limit=1)]
        if self._subject:
            probes.append(lambda client: client.get_versions(self._subject))
        for probe in probes:
            try:
                listed = self._send(probe)
            except _CallFailed as other:
                listed = [] if other.is_absent else None
            if isinstance(listed, list) and (listed or failure.status != 403):
                return True
        return False

    def _ask_for_known_id(self, client: Any) -> list[Any]:
        client.clear_caches()
        return [_whole(client.get_schema(*self._known_id))]

    def _send(self, call: _Call) -> Any:
        """Make one request. Raise _CallFailed if another may go better, and else RegistryError."""
        self._client = client = self._client or self.access.connect()
        from confluent_kafka.schema_registry import SchemaRegistryError

        try:
            return call(client)
        except SchemaRegistryError as error:
            status, code, message = error.http_status_code, error.error_code, error.error_message
            raise _CallFailed(status, code, message) from None
        except (ValueError, TypeError, AttributeError, LookupError, RecursionError):
            self._client = None  # It may have cached the answer.
            raise _CallFailed(200, message="its answer is not a registry's") from None
        except Exception as error:  # The client lets its HTTP library's errors through.
            if fault := _tls_fault(error):
                raise RegistryError(f"TLS with {self._name} {fault}") from None
            raise _CallFailed(0, message=type(error).__name__) from None

    def _retried(self, ask: Callable[[], Any], patience: float) -> Any:
        """Call `ask` until it works, or raise `RegistryError` after `patience` seconds."""
        start, pause = time.monotonic(), FIRST_PAUSE
        while True:
            try:
                return ask()
            except _CallFailed as failure:
                status, cause = failure.status, str(failure)
            self._client = None  # The next one reads the secrets again.
            if status in (401, 403):
                told = f"{self._name} refuses access ({status}): check the credentials"
                brief = GRACE_SECONDS if status == 403 else 0
                seconds = patience if self.access.is_renewable else min(patience, brief)
            else:
                verb = "gives no usable answer" if status else "cannot be reached"
                told, seconds = f"{self._name} {verb} ({cause})", patience
            if time.monotonic() + pause > start + seconds:
                raise RegistryError(f"{told}, after {seconds:.0f} s of trying" if seconds else told)
            _LOG.warning("%s; trying again in %.1f s", told, pause)
            time.sleep(pause)
            pause = min(2 * pause, _MAX_PAUSE)


class _CallFailed(Exception):
    """Says that one request gave no usable answer."""

    def __init__(self, status: int, code: Any = None, message: Any = None) -> None:
        said = f", {message!r:.200}" if message else ""
        super().__init__(f"status {status}{said}" if status else message)
        self.status, self.is_absent = status, status == 404 and code in _ABSENT


class _NotGiven(Exception):
    """Says that the registry works, but does not give what was asked for. That may pass."""


class _Miss(NamedTuple):
    cause: str
    grace_ends: float
    next_ask: float


def _is_usual(schema_id: _SchemaId) -> bool:
    return isinstance(schema_id, int) and schema_id < _USUAL_IDS


def _split(subject: str) -> tuple[str, str]:
    """Return a subject's context as a prefix, which is empty for the default one, and its name."""
    found = _CONTEXT.fullmatch(subject)
    assert found is not None
    return found[1] or "", found[2]


def _whole(schema: Any) -> Any:
    """Refuse an answer with no schema in it. The client takes any JSON object for one."""
    if not isinstance(schema.schema_str, str):
        raise ValueError("the answer has no schema")
    return schema


def _parsed(schema: Any) -> Any:
    if (kind := schema.schema_type or "AVRO") != "AVRO":
        raise ValueError(f"it is {kind!r:.40}, not Avro")
    try:
        return parse_json(schema.schema_str)
    except ValueError:
        raise ValueError("it is not JSON") from None


def _tls_fault(error: BaseException | None) -> str | None:
    """Say what is wrong with TLS, if it is something that a retry would meet again."""
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    if error is None or isinstance(error, _HANG_UPS):
        return None
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"fails, since its certificate is not trusted ({error.verify_message}): "
            "check the host's name, and give a private CA with --registry-ca"
        )
    reason = getattr(error, "reason", None) or "no reason is given"
    if "ALERT" in reason:
        return f"is refused ({reason}): it may want a client certificate (--registry-cert)"
    return f"fails ({reason}): it may speak plain http://"
