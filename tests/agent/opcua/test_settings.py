import pytest
from pydantic import ValidationError

from sidecut.agent.opcua.settings import ServerSettings, host_and_port

OPEN = {"url": "opc.tcp://dcs:4840", "security": "none"}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"url": OPEN["url"], "password": "hunter2"}, "security"),
        ({**OPEN, "security": "Basic128Rsa15"}, "Basic256Sha256"),
        ({**OPEN, "url": "http://dcs"}, "opc.tcp://"),
        ({**OPEN, "url": "opc.tcp://dcs:hunter2"}, "opc.tcp://"),
        ({**OPEN, "url": "opc.tcp://apc:hunter2@dcs"}, "does not belong in the URL"),
        ({**OPEN, "password": "hunter2"}, "needs a `username`"),
        ({**OPEN, "username": "apc"}, "either `password` or"),
        (
            {**OPEN, "username": "a", "password": "hunter2", "user_certificate": "u"},
            "not with both",
        ),
        ({**OPEN, "user_certificate": "user.pem"}, "go together"),
        ({**OPEN, "private_key": "key.pem"}, "go together"),
    ],
)
def test_mistakes_are_named_and_secrets_are_not(table, words):
    with pytest.raises(ValidationError, match=words) as caught:
        ServerSettings(**table)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("spelling", ["Aes256Sha256RsaPss", "aes256-sha256-rsapss"])
def test_vendors_spellings_of_a_policy(spelling):
    assert ServerSettings(**{**OPEN, "security": spelling}).security == "Aes256_Sha256_RsaPss"


def test_the_standard_port_is_the_default():
    assert host_and_port("opc.tcp://[::1]/UA/Server") == ("::1", 4840)
