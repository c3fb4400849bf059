"""Trust, encryption and logins against node-opcua."""

import asyncio
import logging

import pytest
from cryptography.hazmat.primitives import serialization

from sidecut.agent.opcua import certificates
from sidecut.agent.opcua.certificates import CertificateStore, fingerprint, parse_certificates
from sidecut.agent.opcua.channel import Channel
from sidecut.agent.opcua.login import POLICIES, discover, offered_security
from tests.field.fixtures import PATIENCE
from tests.field.node_server import node
from tests.waiting import until

PASSWORD = "my hörse"
SECURE = {"security": "Basic256Sha256"}


def certificate_of(server):
    return parse_certificates(server.certificate)[0]


@pytest.fixture
def store(tmp_path):
    return CertificateStore(tmp_path)


@pytest.fixture
def introduced(dcs, proxy, store):
    """The agent and the server trust each other."""
    store.create("test", days=365)
    store.trust(proxy.url, certificate_of(dcs))
    dcs.ask("trust", file=str(store.certificate_path))
    dcs.faults(users={"apc": PASSWORD})


async def refusal(link):
    assert not await link.wait_connected(PATIENCE)
    return link.reason


@pytest.mark.parametrize("policy", POLICIES)
async def test_each_policy_hides_everything_and_survives_a_renewal_and_a_cut(
    dcs, proxy, introduced, connect, caplog, policy
):
    caplog.set_level(logging.DEBUG)
    dcs.set("setpoint", 1)
    dcs.faults(clock=-3600, hold_writes=True)
    link = await connect(security=policy, username="apc", password=PASSWORD)
    group = link.group([node("setpoint")], [node("setpoint")])
    await link.read(group, PATIENCE)
    writing = asyncio.create_task(link.write([(node("setpoint"), 2)], PATIENCE))
    await until(lambda: dcs.seen("held"))
    await link.live_session().channel.renew()
    dcs.ask("release_writes")
    assert await writing == [("written", "")]
    several_chunks = link.group([node("setpoint")] * 1000)
    assert (await link.read(several_chunks, PATIENCE)).values.tolist() == [2] * 1000
    assert link.session == 1

    proxy.cut()
    await until(lambda: link.session == 2)
    assert dcs.seen("sessions") == 1
    assert b"setpoint" not in proxy.sent
    assert b"my h" not in proxy.sent
    assert "hörse" not in f"{caplog.text} {link.events} {link.settings!r} {vars(link)}"


async def test_commissioning_step_by_step_without_a_restart(dcs, proxy, store, make_link):
    link = make_link(**SECURE)
    assert "run `sidecut cert create`" in await refusal(link)

    store.create("test", days=365)
    command = f"`sidecut cert trust dcs --fingerprint {fingerprint(certificate_of(dcs))}`"
    await until(lambda: command in link.reason)
    assert dcs.seen("logins") == []

    store.trust(proxy.url, certificate_of(dcs))
    await until(lambda: "did not accept the agent's certificate" in link.reason)

    dcs.ask("trust", file=str(store.certificate_path))
    await until(lambda: link.connected)
    assert [severity for severity, _ in link.events] == ["error"] * 3 + ["info"]


async def test_a_changed_certificate_gets_no_login(other_dcs, proxy, store, introduced, connect):
    # Trust at another address is no trust at this one.
    store.trust(other_dcs.url, certificate_of(other_dcs))
    link = await connect(**SECURE, username="apc", password=PASSWORD)
    proxy.target = other_dcs.port
    proxy.cut()
    await until(lambda: "its certificate has changed" in link.events[-1][1])
    assert other_dcs.seen("logins") == []


async def test_a_server_that_stops_accepting_us_without_a_word_is_explained(
    proxy, introduced, connect, monkeypatch
):
    link = await connect(**SECURE)
    open_channel = Channel.open

    async def hanging_up_on_encryption(channel):
        if channel.client.security_policy.peer_certificate:
            raise ConnectionResetError
        await open_channel(channel)

    monkeypatch.setattr(Channel, "open", hanging_up_on_encryption)
    proxy.cut()
    await until(lambda: "did not accept the agent's certificate" in link.reason)


async def test_a_wrong_password_and_then_the_right_one_in_its_file(introduced, make_link, tmp_path):
    (tmp_path / "password.txt").write_text("wrong horse\n")
    link = make_link(**SECURE, username="apc", password_file="password.txt")
    assert await refusal(link) == "it refused user apc or the password (BadUserAccessDenied)"
    (tmp_path / "password.txt").write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
    await until(lambda: link.connected)


async def test_a_user_certificate_with_an_encrypted_key(dcs, introduced, make_link, tmp_path):
    user = CertificateStore(tmp_path / "user")
    user.create("operator", days=365)
    key = certificates.read_identity(user.certificate_path, user.key_path, None).key
    (tmp_path / "user.pem").write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"open"),
        )
    )
    login = {**SECURE, "user_certificate": user.certificate_path, "user_key": "user.pem"}
    locked = make_link(**login)
    assert "set `key_password`" in await refusal(locked)
    await locked.close()

    link = make_link(**login, key_password="open")
    assert "it refused the user certificate" in await refusal(link)
    dcs.ask("trust", file=str(user.certificate_path), user=True)
    await until(lambda: link.connected)
    assert set(dcs.seen("logins")) == {"X509IdentityToken"}


async def test_on_an_open_channel_a_password_goes_only_to_a_trusted_server(
    dcs, proxy, store, make_link
):
    dcs.faults(users={"apc": PASSWORD})
    link = make_link(username="apc", password=PASSWORD)
    assert "not trusted yet" in await refusal(link)
    assert dcs.seen("logins") == []
    store.trust(proxy.url, certificate_of(dcs))
    await until(lambda: link.connected)
    assert dcs.seen("sessions") == 1
    assert b"my h" not in proxy.sent


async def test_a_password_is_sent_in_clear_only_on_request(dcs, proxy, introduced, make_link):
    dcs.faults(plain_password=True)
    link = make_link(username="apc", password=PASSWORD)
    assert "allow_plain_password" in await refusal(link)
    assert b"my h" not in proxy.sent
    await make_link(username="apc", password=PASSWORD, allow_plain_password=True).wait_connected(
        PATIENCE
    )
    assert PASSWORD.encode() in proxy.sent


async def test_an_exposed_password_is_a_warning(dcs, connect):
    dcs.faults(users={"apc": PASSWORD})
    link = await connect(username="apc", password=PASSWORD, allow_plain_password=True)
    assert link.events[-1][0] == "warning"
    assert "could read it" in link.events[-1][1]


async def test_one_warning_before_a_certificate_expires(dcs, store, introduced, connect):
    expiring = store.create("test", days=10)
    dcs.ask("trust", file=str(store.certificate_path))
    link = await connect(**SECURE)
    await until(lambda: len(dcs.seen("reads")) > 5)
    day = f"{expiring.not_valid_after_utc:%Y-%m-%d}"
    assert link.events[1:] == [("warning", f"server dcs: the agent's certificate expires on {day}")]


async def test_an_expired_server_certificate(dcs, introduced, make_link, connect, monkeypatch):
    theirs = certificate_of(dcs)
    monkeypatch.setattr(certificates, "out_of_date", lambda given: "expired" * (given == theirs))
    assert "its certificate expired" in await refusal(make_link(**SECURE))
    link = await connect(**SECURE, allow_expired_certificate=True)
    assert ("warning", "server dcs: the server's certificate expired") in link.events


async def test_a_policy_that_is_not_offered_is_never_replaced_by_a_weaker_one(
    dcs, introduced, make_link, monkeypatch
):
    endpoints = await discover(dcs.url, PATIENCE)
    assert list(offered_security(endpoints)) == [*POLICIES, "none"]

    async def only_open(*_):
        return [offered_security(endpoints)["none"]]

    monkeypatch.setattr("sidecut.agent.opcua.login.discover", only_open)
    reason = await refusal(make_link(**SECURE))
    assert reason == 'it does not offer security = "Basic256Sha256"; it offers "none"'
    assert dcs.seen("logins") == []
