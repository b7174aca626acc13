"""Connects to a Confluent schema registry, and keeps its secrets out of a job's graph."""

import dataclasses
import os
import re
import ssl
import tempfile
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from beam_fkc._errors import UsageError
from beam_fkc._formats.storage import is_local, read_bytes

#: The variable from which a process takes each secret that it was not given.
VARIABLES = {
    "login": "BEAM_FKC_REGISTRY_AUTH",
    "token": "BEAM_FKC_REGISTRY_TOKEN",
    "key_password": "BEAM_FKC_REGISTRY_KEY_PASSWORD",
}

_TIMEOUT = 10.0
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)

#: The secrets that a program gave as text, by their `RegistryAccess`'s ticket. A runner pickles
#: every step, even one that it runs in this process, and such a step finds its secrets here.
_GIVEN: dict[str, dict[str, str]] = {}


class RegistryError(OSError):
    """Says that the schema registry cannot be used. No record is to blame for it."""


@dataclass(frozen=True, kw_only=True)
class RegistryAuth:
    """Says how to get into a schema registry, where "USER:PASSWORD" is not enough.

    No secret becomes part of the job. A worker in another process opens the files at the same
    paths, and takes `login`, `token` and `key_password` from its own variables
    `BEAM_FKC_REGISTRY_AUTH`, `BEAM_FKC_REGISTRY_TOKEN` and `BEAM_FKC_REGISTRY_KEY_PASSWORD`::

        auth = RegistryAuth(token_file="/run/secrets/token", ca="company-ca.pem")
        DecodeAvro("confluent", registry="https://registry:8081", registry_auth=auth)

    Args:
        login: "USER:PASSWORD", or such a pair.
        token: A bearer token, in place of a login.
        login_file: A file that holds the login. It is read again when the registry refuses it.
        token_file: The same for a token, which can so be renewed while the job runs.
        ca: The PEM file of the authorities to trust, in place of the public ones. Its
            certificates travel with the job, so workers do not need the file.
        certificate: The PEM file of the client's certificate, and of its key unless `key` is given.
        key: The PEM file of that key.
        key_password: The password of an encrypted key.
    """

    login: str | tuple[str, str] | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    login_file: str | os.PathLike[str] | None = None
    token_file: str | os.PathLike[str] | None = None
    ca: str | os.PathLike[str] | None = None
    certificate: str | os.PathLike[str] | None = None
    key: str | os.PathLike[str] | None = None
    key_password: str | None = field(default=None, repr=False)


Auth = RegistryAuth | str | tuple[str, str] | None


class RegistryAccess:
    """Makes clients of one registry. It holds no secret, so it can be sent to workers."""

    def __init__(self, url: str, auth: Auth) -> None:
        """Raise UsageError unless this process can make a client. No request is sent."""
        given = auth if isinstance(auth, RegistryAuth) else RegistryAuth(login=auth)
        #: The URL has no credentials, so it is safe to print.
        self.url, login = _split_url(url)
        if given.login is None:
            given = dataclasses.replace(given, login=login)
        if given.key and not given.certificate:
            raise UsageError("the key for the schema registry needs its certificate too")
        if (given.ca or given.certificate) and not self.url.startswith("https:"):
            raise UsageError(f"certificates need an https:// schema registry, not {self.url}")
        self._ticket = uuid.uuid4().hex
        texts = {name: getattr(given, name) for name in VARIABLES}
        _GIVEN[self._ticket] = {
            name: text if isinstance(text, str) else ":".join(text)
            for name, text in texts.items()
            if text
        }
        self._files = _paths(login=given.login_file, token=given.token_file)
        self._key_pair = _paths(certificate=given.certificate, key=given.key)
        self._variables: list[str] = []
        try:
            self._authorities = _certificates_in(given.ca) if given.ca else None
            self.connect()
            self._variables = [VARIABLES[n] for n in self._secrets() if n not in self._files]
        except RegistryError as error:
            raise UsageError(str(error)) from None

    @property
    def is_renewable(self) -> bool:
        """Say whether a login or token that is refused may be replaced while the process runs."""
        return bool(self._files)

    @property
    def needs(self) -> list[str]:
        """List what a worker in another process must have of its own."""
        files = [*self._files.values(), *self._key_pair.values()]
        return [*(f"the variable {v}" for v in self._variables), *(f"the file {f}" for f in files)]

    def connect(self) -> Any:
        """Return a new `SchemaRegistryClient`, with the secrets as they are at this moment."""
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise RegistryError("a schema registry needs: pip install 'beam-fkc[kafka]'") from None
        secrets = self._secrets()
        settings = {"url": self.url, "timeout": _TIMEOUT, "max.retries": 0, **_login(secrets)}
        for name, path in self._key_pair.items():
            _read(path)  # OpenSSL's error would not name the file.
            settings[f"ssl.{name}.location"] = path
            # With no password at all, OpenSSL asks on the terminal.
            settings["ssl.key.password"] = secrets.get("key_password", "")
        with tempfile.TemporaryDirectory() as folder:
            if self._authorities:
                settings["ssl.ca.location"] = path = os.path.join(folder, "authorities.pem")
                Path(path).write_text(self._authorities)
            try:
                return SchemaRegistryClient(settings)
            except ssl.SSLError:
                raise RegistryError(
                    "the client certificate for the schema registry cannot be used: it is not in "
                    "PEM, or its key is missing, is another's, or has another password"
                ) from None

    def _secrets(self) -> dict[str, str]:
        """Return each secret from its file, or as it was given, or else from the environment."""
        found = _GIVEN.get(self._ticket, {}) | {
            name: _read(path).rstrip("\r\n") for name, path in self._files.items()
        }
        wanted = [] if found.keys() & {"login", "token"} else ["login", "token"]
        if self._key_pair and "key_password" not in found:
            wanted.append("key_password")
        found |= {name: text for name in wanted if (text := os.environ.get(VARIABLES[name]))}
        # Either of a login and a token will do, whichever the job was built with.
        had = found.keys() | ({"login", "token"} if found.keys() & {"login", "token"} else set())
        if lacking := [v for n, v in VARIABLES.items() if v in self._variables and n not in had]:
            raise RegistryError(
                f"this worker lacks its secret for the schema registry {self.url}, since no secret "
                f"travels with a job: set {' and '.join(lacking)} in the workers' environment"
            )
        return found


def _split_url(url: str) -> tuple[str, tuple[str, str] | None]:
    """Return the URL without its login, and that login."""
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or "@" in parts.path or parts.query or parts.fragment:
        raise UsageError(
            "the schema registry must be given as http(s)://HOST[:PORT][/PATH], "
            "with any credentials in it percent-encoded"
        )
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
    if parts.username is None:
        return bare, None
    return bare, (unquote(parts.username), unquote(parts.password or ""))


def _login(secrets: dict[str, str]) -> dict[str, Any]:
    """Return the client's settings for a login or a token."""
    if "token" not in secrets:
        user, _, password = secrets.get("login", "").partition(":")
        return {"basic.auth.user.info": f"{user}:{password}"}
    if "login" in secrets:
        raise RegistryError("give the schema registry a login or a bearer token, not both")
    if not re.fullmatch(r"[!-~]+", token := secrets["token"].strip()):
        raise RegistryError("the schema registry's bearer token must be one word of ASCII")
    return {
        "bearer.auth.credentials.source": "STATIC_TOKEN",
        "bearer.auth.token": token,
        # The client insists on these, which only Confluent Cloud's OAuth reads.
        "bearer.auth.logical.cluster": "",
        "bearer.auth.identity.pool.id": "",
    }


def _paths(**given: str | os.PathLike[str] | None) -> dict[str, str]:
    """Return those that are set, made absolute, since a worker starts in another folder."""
    paths = {name: os.fspath(path) for name, path in given.items() if path}
    return {name: os.path.abspath(p) if is_local(p) else p for name, p in paths.items()}


def _read(path: str) -> str:
    try:
        return read_bytes(path).decode("utf-8", "replace")
    except Exception as error:  # Each of Beam's file systems has errors of its own.
        cause = getattr(error, "strerror", None) or error
        raise RegistryError(f"cannot read {path} for the schema registry: {cause}") from None


def _certificates_in(path: str | os.PathLike[str]) -> str:
    """Return only the certificates of a PEM file, which may hold a key too."""
    text = "\n".join(_CERTIFICATE.findall(_read(os.fspath(path))))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
    except (ssl.SSLError, ValueError, TypeError):
        raise RegistryError(f"{path} is not in PEM, or holds no valid certificate") from None
    return text
