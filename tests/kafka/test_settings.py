"""Client settings in Java's names and in librdkafka's. tests/cluster logs in with them."""

import importlib
import sys

import pytest
from confluent_kafka import Consumer

from beam_fkc import UsageError
from beam_fkc._hosts.live.kafka.client import Connection
from beam_fkc._hosts.live.kafka.settings import ClientSettings
from deploy.local.broker import PLAIN_LOGIN, SCRAM_LOGIN
from deploy.local.certificates import Certificates

OAUTH = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLogin"


def translated(given):
    shared = dict(ClientSettings.of("127.0.0.1:9", given).shared)
    assert (shared.pop("bootstrap.servers"), shared.pop("client.id")) == ("127.0.0.1:9", "beam-fkc")
    return shared


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    made = Certificates(tmp_path_factory.mktemp("tls"), "s3cret")
    made.write()
    return made


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"bootstrap.servers": "127.0.0.1:1", "metadata.broker.list": "127.0.0.1:2"}, {}),
        ({"key.serializer": "a.B", "schema.registry.url": "x", "max.poll.records": "5"}, {}),
        ({"sasl.username": "me ", "linger.ms": "7"}, {"sasl.username": "me", "linger.ms": "7"}),
        (
            {"fetch.max.wait.ms": "9", "send.buffer.bytes": "-1"},
            {"fetch.wait.max.ms": "9", "socket.send.buffer.bytes": "0"},
        ),
        (
            {"sasl.jaas.config": rf'{PLAIN_LOGIN} required username="a b" password="x\"y\\; z=1";'},
            {"sasl.username": "a b", "sasl.password": r'x"y\; z=1'},
        ),
        (
            {"sasl.jaas.config": f"{SCRAM_LOGIN}  required\n username=me password = 'it\"s' ; "},
            {"sasl.username": "me", "sasl.password": 'it"s'},
        ),
        (
            {"sasl.jaas.config": f'{PLAIN_LOGIN} required password="a";', "sasl.password": "b "},
            {"sasl.password": "b "},
        ),
        (
            {
                "sasl.jaas.config": f'{OAUTH}Module required clientId="i" extension_pool="p";',
                "sasl.login.callback.handler.class": f"{OAUTH}CallbackHandler",
                "sasl.oauthbearer.token.endpoint.url": "http://127.0.0.1:9",
            },
            {
                "sasl.oauthbearer.client.id": "i",
                "sasl.oauthbearer.extensions": "pool=p",
                "sasl.oauthbearer.method": "oidc",
                "sasl.oauthbearer.token.endpoint.url": "http://127.0.0.1:9",
            },
        ),
        (
            {"ssl.endpoint.identification.algorithm": "", "ssl.enabled.protocols": "TLSv1.2"},
            {"ssl.endpoint.identification.algorithm": "none"},
        ),
    ],
)
def test_java_names_are_translated(given, expected):
    assert translated(given) == expected


def test_each_form_of_trust_store_gives_the_authority(files):
    pem = files.authority.read_text()
    store = {"ssl.truststore.location": str(files.trust_store), "ssl.truststore.password": "s3cret"}
    assert translated(store) == {"ssl.ca.pem": pem}
    assert translated({"ssl.truststore.certificates": pem.replace("\n", " ")}) == {
        "ssl.ca.pem": pem
    }
    with pytest.raises(UsageError, match=r"check ssl\.truststore\.password"):
        translated(store | {"ssl.truststore.password": "other"})


def test_a_jks_store_is_refused_with_the_way_to_convert_it(tmp_path):
    (path := tmp_path / "trust").write_bytes(bytes.fromhex("feedfeed0000000200000000"))
    with pytest.raises(UsageError, match=r"truststore\.location .* JKS.*keytool -importkeystore"):
        translated({"ssl.truststore.location": str(path)})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sasl.jaas.config", 'com.sun.Krb5LoginModule required keyTab="s3cret";'),
        ("sasl.jaas.config", f'{SCRAM_LOGIN} required tokenauth=true password="s3cret";'),
        ("sasl.jaas.config", f'{PLAIN_LOGIN} password="s3cret'),
        ("sasl.client.callback.handler.class", "software.amazon.IAMClientCallbackHandler"),
        ("ssl.keystore.key", "s3cret"),
        ("ssl.keystore.location", "absent.p12"),
        ("ssl.enabled.protocols", "TLSv1.3"),
        ("isolation.level", "read_uncommitted"),
        ("acks", "0"),
        ("auto.offset.reset", "by_duration:PT1H"),
        ("fail.on.data.loss", "maybe"),
        ("security.protocol", "s3cret"),
        ("sasl.pasword", "s3cret"),
    ],
)
def test_what_cannot_work_is_refused_by_name(name, value):
    connection = Connection("127.0.0.1:9", "topic", print)
    with pytest.raises(UsageError, match=name) as refusal:
        connection.open(Consumer, ClientSettings.of("127.0.0.1:9", {name: value}).consumer)
    assert "s3cret" not in str(refusal.value)


def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    for name in ("beam_fkc._hosts.live.topics", "beam_fkc._hosts.live.kafka.client"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(UsageError, match=r"pip install 'beam-fkc\[kafka\]'$"):
        importlib.import_module("beam_fkc._hosts.live.topics")
