"""From a server's settings to an activated session: trust, encryption and the user's login."""

import asyncio
import contextlib
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaError, UaStatusCodeError
from cryptography import x509

from . import certificates
from .certificates import CertificateStore, Identity
from .channel import Channel, Ticket, explain
from .errors import Lost, Refused
from .settings import ServerSettings
from .status import CERTIFICATE_REFUSED, LOGIN_REFUSED, Fault

# Strongest first.
POLICIES: dict[str, Any] = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
# What may protect a login, best first. Old servers offer only the last two.
_LOGIN_POLICIES = [*POLICIES, "Basic256", "Basic128Rsa15"]


def _policy_name(uri: str | None) -> str:
    return (uri or "").rpartition("#")[2]


def offered_security(endpoints: list[Any]) -> dict[str, Any]:
    """The endpoints that we can use, by their value of `security`, strongest first."""
    found = {}
    for endpoint in endpoints:
        if (endpoint.EndpointUrl or "").startswith("opc.tcp"):
            if endpoint.SecurityMode == _ENCRYPTED:
                found[_policy_name(endpoint.SecurityPolicyUri)] = endpoint
            elif endpoint.SecurityMode == ua.MessageSecurityMode.None_:
                found["none"] = endpoint
    return {name: found[name] for name in (*POLICIES, "none") if name in found}


def server_certificate(data: bytes | None) -> x509.Certificate:
    """The certificate in an endpoint's ServerCertificate."""
    try:
        return certificates.parse_certificates(data or b"")[0]
    except ValueError:
        raise Refused("it shows no certificate that can be read") from None


async def discover(url: str, timeout: float) -> list[Any]:
    """A server's endpoints. Anyone may ask, and nothing in the answer is proven. Raises Lost."""
    channel = Channel(url, timeout)
    try:
        async with asyncio.timeout(timeout):
            await channel.open()
            endpoints = list(await channel.client.get_endpoints() or [])
        await channel.close(timeout)
    except Exception as error:
        raise Lost(explain(error)) from None
    finally:
        channel.end("done")
    return endpoints


class Login:
    """Opens sessions on one server. Files are read anew each time, so no fix needs a restart."""

    def __init__(self, name: str, settings: ServerSettings, data_dir: Path, folder: Path) -> None:
        self._name, self._settings, self._folder = name, settings, folder
        self._store = CertificateStore(data_dir)
        self._in_use: dict[str, x509.Certificate] = {}
        self._password_exposed = False
        self._last: Channel | None = None

    def warnings(self) -> list[str]:
        """What someone should know about the security of the latest session."""
        found = [
            f"{whose} {warning}"
            for whose, certificate in self._in_use.items()
            if (warning := certificates.expiry_warning(certificate))
        ]
        if self._password_exposed:
            found.append(
                "the password is sent so that others on the network could read it "
                "(allow_plain_password)"
            )
        return found

    async def open(self) -> Channel:
        """A new channel with an activated session. Raises Refused or Lost."""
        try:
            # The outer deadline: a server can answer each step just in time and never finish.
            async with asyncio.timeout(3 * self._settings.timeout):
                return await self._open()
        except (Refused, Lost):
            raise
        except UaStatusCodeError as error:
            raise self._explain_refusal(Fault(error.code)) from None
        except Exception as error:
            raise Lost(explain(error)) from None

    async def _open(self) -> Channel:
        settings = self._settings
        self._in_use = {}
        secure = await self._security()
        user = await asyncio.to_thread(self._user_identity)
        await self._close_orphan(secure, user)
        channel = self._last = self._channel(secure)
        try:
            await self._connect(channel)
            try:
                await channel.client.create_session()
            except UaError as error:
                if "No matching endpoints" in str(error):
                    endpoints = await discover(settings.url, settings.timeout)
                    raise self._not_offered(endpoints) from None
                raise
            await self._activate(channel, user)
        except BaseException:
            await channel.close(min(settings.timeout, 1.0))
            raise
        return channel

    async def _connect(self, channel: Channel) -> None:
        try:
            await channel.open()
        except ConnectionError:
            if self._settings.security == "none":
                raise
            # It answered the discovery a moment ago. Many servers refuse without a word.
            raise self._not_accepted("it closed the connection") from None

    async def _security(self) -> Callable[[Any], None]:
        """A function that makes an asyncua client encrypt for the trusted server alone."""
        settings = self._settings
        if settings.security == "none":
            return lambda _: None
        own = await asyncio.to_thread(self._own_identity)
        endpoints = await discover(settings.url, settings.timeout)
        endpoint = offered_security(endpoints).get(settings.security)
        if endpoint is None:
            raise self._not_offered(endpoints)
        theirs = self._require_trust(endpoint.ServerCertificate)

        def secure(client: Any) -> None:
            client.application_uri = certificates.application_uri(own.certificate)
            client.security_policy = POLICIES[settings.security](
                theirs, own.certificate, own.key, _ENCRYPTED, host_cert_chain=own.issuers
            )
            client.uaclient.set_security(client.security_policy)

        return secure

    def _channel(self, secure: Callable[[Any], None]) -> Channel:
        channel = Channel(self._settings.url, self._settings.timeout)
        secure(channel.client)
        return channel

    async def _close_orphan(self, secure: Callable[[Any], None], user: Identity | None) -> None:
        """Close the session that a broken connection left behind; servers allow only a few."""
        ticket = self._last.ticket() if self._last else None
        if ticket is not None and _is_unique(ticket):
            channel = self._channel(secure)
            try:
                # If this fails the server is still away, and the ticket is kept.
                await self._connect(channel)
                self._last = None
                with contextlib.suppress(Exception):
                    if self._settings.security == "none" or (
                        ticket.server_certificate == channel.client.security_policy.peer_certificate
                    ):
                        channel.adopt(ticket)
                        await self._activate(channel, user)
                await channel.close(self._settings.timeout)
            finally:
                channel.end("done")

    async def _activate(self, channel: Channel, user: Identity | None) -> None:
        settings, client = self._settings, channel.client
        if settings.username:
            protection = self._choose_login(
                channel, ua.UserTokenType.UserName, "login by user name"
            )
            if settings.security == "none":
                self._guard_password(protection, client.security_policy.peer_certificate)
            await client.activate_session(settings.username, self._password())
        elif user is not None:
            self._choose_login(channel, ua.UserTokenType.Certificate, "login by certificate")
            client.user_private_key, client.user_certificate_chain = user.key, user.issuers
            await client.activate_session(certificate=user.certificate)
        else:
            self._choose_login(channel, ua.UserTokenType.Anonymous, "anonymous login")
            await client.activate_session()

    def _choose_login(self, channel: Channel, kind: Any, words: str) -> str:
        """Pick the best protected login of this kind, and return the policy that protects it."""

        def protection(login: Any) -> str:
            return _policy_name(login.SecurityPolicyUri) or self._settings.security

        def rank(login: Any) -> int:
            order = [*_LOGIN_POLICIES, "None", "none", protection(login)]
            return order.index(protection(login))

        offered = [login for login in channel.logins if login.TokenType == kind]
        if not offered and not channel.logins and kind == ua.UserTokenType.Anonymous:
            return "none"
        if not offered:
            kinds = sorted({login.TokenType.name for login in channel.logins})
            raise Refused(
                f"it takes no {words}, only {' or '.join(kinds) or 'Anonymous'}; "
                "give a `username` or a `user_certificate` to suit"
            )
        channel.logins = [min(offered, key=rank)]
        return protection(channel.logins[0])

    def _guard_password(self, protection: str, certificate: bytes | None) -> None:
        """On an open channel a password is safe only if encrypted for a trusted certificate."""
        self._password_exposed = False
        try:
            if protection not in _LOGIN_POLICIES:
                raise Refused(
                    'with security = "none" it wants the password in clear, so none was sent; '
                    "choose a security policy, or set allow_plain_password = true"
                )
            self._require_trust(certificate)
        except Refused:
            if not self._settings.allow_plain_password:
                raise
            self._password_exposed = True

    def _require_trust(self, data: bytes | None) -> x509.Certificate:
        certificate = server_certificate(data)
        trusted = self._store.trusted(self._settings.url)
        if certificate not in trusted:
            problem = (
                "its certificate has changed: it was renewed, or another machine answers there"
                if trusted
                else "its certificate is not trusted yet"
            )
            name = shlex.quote(self._name)
            raise Refused(
                f"{problem}. If the server itself shows the thumbprint "
                f"{certificates.thumbprint(certificate)}, run `sidecut cert trust {name} "
                f"--fingerprint {certificates.fingerprint(certificate)}`"
            )
        problem = certificates.out_of_date(certificate)
        if problem and not self._settings.allow_expired_certificate:
            raise Refused(
                f"its certificate {problem}; have it renewed, "
                "or set allow_expired_certificate = true"
            )
        self._in_use["the server's certificate"] = certificate
        return certificate

    def _own_identity(self) -> Identity:
        settings, store = self._settings, self._store
        if settings.certificate and settings.private_key:
            own = self._identity(settings.certificate, settings.private_key)
        elif store.certificate_path.exists():
            own = certificates.read_identity(store.certificate_path, store.key_path, None)
        else:
            raise Refused("the agent has no certificate yet; run `sidecut cert create`")
        if certificates.application_uri(own.certificate) is None:
            raise Refused("the agent's certificate lacks a URI among its subject alternative names")
        self._in_use["the agent's certificate"] = own.certificate
        return own

    def _user_identity(self) -> Identity | None:
        settings = self._settings
        if not (settings.user_certificate and settings.user_key):
            return None
        user = self._identity(settings.user_certificate, settings.user_key)
        self._in_use["the user's certificate"] = user.certificate
        return user

    def _identity(self, certificate: Path, key: Path) -> Identity:
        secret = self._settings.key_password
        password = secret.get_secret_value() if secret else None
        return certificates.read_identity(self._folder / certificate, self._folder / key, password)

    def _password(self) -> str:
        settings = self._settings
        if settings.password_file is None:
            return settings.password.get_secret_value() if settings.password else ""
        path = self._folder / settings.password_file
        data = certificates.read_small_file(path)
        # Windows PowerShell writes UTF-16, and Notepad may put a mark before UTF-8.
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        try:
            return data.decode(encoding).rstrip("\r\n")
        except UnicodeDecodeError:
            raise Refused(f"{path} is not UTF-8 text") from None

    def _not_offered(self, endpoints: list[Any]) -> Refused:
        offered = ", ".join(f'"{name}"' for name in offered_security(endpoints))
        return Refused(
            f'it does not offer security = "{self._settings.security}"; it offers '
            f"{offered or 'only policies or modes that are not safe enough to be supported'}"
        )

    def _not_accepted(self, how: str) -> Refused:
        own = self._in_use["the agent's certificate"]
        advice = "have it trusted on the server (`sidecut cert show` says where the file is)"
        if problem := certificates.out_of_date(own):
            advice = f"it {problem}; renew it (`sidecut cert create --replace`)"
        return Refused(
            f"it did not accept the agent's certificate ({how}), thumbprint "
            f"{certificates.thumbprint(own)}: {advice}"
        )

    def _explain_refusal(self, fault: Fault) -> Exception:
        settings = self._settings
        if fault.code in LOGIN_REFUSED:
            who = "the user certificate" if settings.user_certificate else "an anonymous login"
            if settings.username:
                who = f"user {settings.username} or the password"
            return Refused(f"it refused {who} ({fault})")
        if fault.code in CERTIFICATE_REFUSED and settings.security != "none":
            return self._not_accepted(str(fault))
        if str(fault).startswith("BadSecurity") and settings.security == "none":
            return Refused(f'it refused security = "none" ({fault}); choose a security policy')
        return Lost(str(fault))


def _is_unique(ticket: Ticket) -> bool:
    """Some servers count tokens from the start again, so ours could be another client's by now."""
    identifier = ticket.token.Identifier
    return not isinstance(identifier, int) or identifier > 1_000_000
