"""Java's SASL settings to librdkafka's."""

import re

from beam_fkc._errors import UsageError

_VALUE = r"""(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;"']+))"""
_OPTION = re.compile(rf"([\w.-]+)\s*=\s*{_VALUE}", re.DOTALL)
_JAAS = re.compile(
    rf"(?:[\w$]+\.)*(\w+)\s+(?:required|requisite|sufficient|optional)((?:\s+{_OPTION.pattern})*)\s*;?",
    re.DOTALL | re.IGNORECASE,
)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}

_PASSWORD = {"username": "sasl.username", "password": "sasl.password"}
_OAUTH = {
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
}
#: For each login module, the setting that each of its options becomes.
_MODULES = {
    "PlainLoginModule": _PASSWORD,
    "ScramLoginModule": _PASSWORD,
    "OAuthBearerLoginModule": _OAUTH,
}
_RENAMED = {
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
_CLASSES = (
    "sasl.client.callback.handler.class",
    "sasl.login.callback.handler.class",
    "sasl.login.class",
)
_EXTENSION = "extension_"


def translate_login(settings: dict[str, str]) -> None:
    """In place. A setting given by librdkafka's name wins over the same in Java's."""
    for name in _CLASSES:
        value = settings.pop(name, "")
        if value and not value.endswith(".OAuthBearerLoginCallbackHandler"):
            raise UsageError(
                f"the Kafka setting {name} cannot be used without --runner: it names a Java class"
            )
    found = {new: settings.pop(old) for old, new in _RENAMED.items() if old in settings}
    if jaas := settings.pop("sasl.jaas.config", ""):
        found = _from_jaas(jaas) | found
    if "sasl.oauthbearer.token.endpoint.url" in settings:
        found["sasl.oauthbearer.method"] = "oidc"
    for name, value in found.items():
        settings.setdefault(name, value)


def _from_jaas(line: str) -> dict[str, str]:
    if not (parsed := _JAAS.fullmatch(line)):
        raise UsageError(
            'the Kafka setting sasl.jaas.config must be one MODULE required NAME="VALUE" ...;'
        )
    if (names := _MODULES.get(parsed[1])) is None:
        raise UsageError(
            f"sasl.jaas.config has {parsed[1]}, which needs Java: without --runner, "
            "the logins are PLAIN, SCRAM and OAUTHBEARER"
        )
    found, extensions = {}, []
    for option, *spellings in _OPTION.findall(parsed[2]):
        value = re.sub(r"\\(.)", lambda each: _ESCAPED.get(each[1], each[1]), "".join(spellings))
        if option in names:
            found[names[option]] = value
        elif option.startswith(_EXTENSION) and names is _OAUTH:
            extensions.append(f"{option.removeprefix(_EXTENSION)}={value}")
        elif option != "serviceName":  # Only Kerberos reads it.
            raise UsageError(
                f"the option {option} of sasl.jaas.config cannot be used without --runner"
            )
    return found | ({"sasl.oauthbearer.extensions": ",".join(extensions)} if extensions else {})
