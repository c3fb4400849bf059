import os
import shutil

import pytest
from asyncua import Client, ua
from asyncua.crypto import cert_gen, security_policies
from asyncua.ua import uaerrors
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from sidecut.simulators.dcs.security import CertificateError, Security
from sidecut.simulators.dcs.server import StandInDcs

POLICIES = [
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
]


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    folder, key = tmp_path_factory.mktemp("client"), cert_gen.generate_private_key()
    names, uses = [x509.UniformResourceIdentifier("urn:test")], [ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = cert_gen.generate_self_signed_app_certificate(key, "test", {}, names, uses)
    (folder / "client.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / "key.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
    return folder / "client.pem", folder / "key.pem"


@pytest.fixture
async def secure(tmp_path):
    security = Security(tmp_path / "pki", "engineer", "pässword")
    dcs = StandInDcs(start=0, port=0, security=security, units=["vacuum"])
    await dcs.start()
    yield dcs, security
    await dcs.stop()


async def read(dcs, identity, policy=POLICIES[0], login=("engineer", "pässword"), user_files=None):
    client = Client(dcs.url, timeout=60)
    client.application_uri = "urn:test"
    if identity:
        await client.set_security(policy, *map(str, identity))
    if user_files:
        await client.load_client_certificate(str(user_files[0]))
        await client.load_private_key(user_files[1])
    elif login:
        client.set_user(login[0])
        client.set_password(login[1])
    async with client:
        return await client.get_node("ns=2;s=TIC101.SP").read_value()


async def test_a_client_gets_in_on_each_policy_once_it_is_trusted(secure, identity):
    dcs, security = secure
    endpoints = await Client(dcs.url).connect_and_get_server_endpoints()
    assert {(point.SecurityPolicyUri, point.SecurityMode) for point in endpoints} == {
        (policy.URI, ua.MessageSecurityMode.SignAndEncrypt) for policy in POLICIES
    }
    with pytest.raises(uaerrors.BadCertificateUntrusted):
        await read(dcs, identity)
    (rejected,) = security.rejected.iterdir()
    shutil.move(rejected, security.trusted)
    for policy in POLICIES:
        assert await read(dcs, identity, policy) == 379


async def test_a_trusted_client_still_needs_the_login_or_a_listed_user(secure, identity):
    dcs, security = secure
    shutil.copy(identity[0], security.trusted)
    (security.trusted / "notes.txt").write_text("not a certificate")
    for login in [("engineer", "wrong"), ("admin", "pässword"), ("admin", "admin")]:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await read(dcs, identity, login=login)
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await read(dcs, identity, login=None)
    with pytest.raises(uaerrors.BadUserAccessDenied):
        await read(dcs, identity, user_files=identity)
    shutil.copy(identity[0], security.users)
    assert await read(dcs, identity, user_files=identity) == 379


async def test_the_right_login_is_refused_on_an_unencrypted_channel(secure, monkeypatch):
    # A client that does not look at what the server offers.
    monkeypatch.setattr(Client, "find_endpoint", staticmethod(lambda endpoints, *_: endpoints[0]))
    with pytest.raises(uaerrors.BadSecurityModeRejected):
        await read(secure[0], None)


def test_the_identity_is_made_once_and_never_replaced(tmp_path):
    security = Security(tmp_path)
    certificate, _ = security.identity("127.0.0.1")
    assert security.identity("localhost")[0] == certificate
    if os.name == "posix":
        assert security.key_file.stat().st_mode & 0o077 == 0
    security.key_file.write_text("damaged")
    with pytest.raises(CertificateError, match=r"delete .*server\.der"):
        security.identity("127.0.0.1")
    assert security.key_file.read_text() == "damaged"


@pytest.mark.parametrize("login", [("engineer", None), (None, "secret"), ("engineer", "")])
def test_half_a_login_is_refused(tmp_path, login):
    with pytest.raises(ValueError, match="both a user name and a password"):
        Security(tmp_path, *login)
