"""Who may open a session on the stand-in DCS."""

import hashlib
import hmac
import os
import socket
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from ipaddress import ip_address
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

APPLICATION_URI = "urn:sidecut:simulator:server"

_VALID_DAYS = 3650
_MOST_REJECTED = 100  # strangers must not be able to fill the disk


class CertificateError(ValueError):
    """The server's own certificate or key cannot be used."""


@dataclass(frozen=True)
class Security:
    """The secure mode: encrypted channels, from trusted client certificates only.

    `folder` holds the server's certificate and key, made on first use, and three folders of
    DER or PEM files: `trusted` clients, `rejected` clients, and `users` who may log in with a
    certificate. With `user` and `password` set, anonymous sessions are refused.
    """

    folder: Path
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if (self.user, self.password) != (None, None) and not (self.user and self.password):
            raise ValueError("a login needs both a user name and a password, neither one empty")

    @property
    def certificate_file(self) -> Path:
        return self.folder / "server.der"

    @property
    def key_file(self) -> Path:
        return self.folder / "server-key.pem"

    @property
    def trusted(self) -> Path:
        return self.folder / "trusted"

    @property
    def rejected(self) -> Path:
        return self.folder / "rejected"

    @property
    def users(self) -> Path:
        return self.folder / "users"

    def identity(self, host: str) -> tuple[x509.Certificate, RSAPrivateKey]:
        """The server's certificate and key. Existing files are never replaced."""
        remedy = f"delete {self.certificate_file} and {self.key_file} to have new ones made"
        try:
            for folder in (self.trusted, self.rejected, self.users):
                folder.mkdir(parents=True, exist_ok=True)
            if not self.certificate_file.exists() and not self.key_file.exists():
                self._create_identity(host)
        except OSError as error:
            reason = f"cannot write to the certificate folder {self.folder}: {error.strerror}"
            raise CertificateError(reason) from error
        try:
            certificate = x509.load_der_x509_certificate(self.certificate_file.read_bytes())
            key = load_pem_private_key(self.key_file.read_bytes(), None)
        except (OSError, TypeError, ValueError) as error:
            reason = f"the server's certificate or key is missing or unreadable; {remedy}"
            raise CertificateError(reason) from error
        if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise CertificateError(f"the server's key does not fit its certificate; {remedy}")
        return certificate, key

    def _create_identity(self, host: str) -> None:
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(APPLICATION_URI)]
        for name in dict.fromkeys([socket.gethostname(), "localhost", "127.0.0.1", host]):
            try:
                names.append(x509.IPAddress(ip_address(name)))
            except ValueError:
                names.append(x509.DNSName(name.encode("idna").decode()))
        key = cert_gen.generate_private_key()
        uses = [ExtendedKeyUsageOID.SERVER_AUTH]
        certificate = cert_gen.generate_self_signed_app_certificate(
            key, "sidecut simulator", {}, names, uses, _VALID_DAYS
        )
        with open(self.key_file, "xb", opener=partial(os.open, mode=0o600)) as file:
            file.write(cert_gen.dump_private_key_as_pem(key))
        self.certificate_file.write_bytes(certificate.public_bytes(Encoding.DER))

    def admits_client(self, certificate: bytes) -> bool:
        """Whether a client's certificate is trusted. If not, a copy is left in `rejected`."""
        if _is_listed(certificate, self.trusted):
            return True
        if self.rejected.is_dir() and len(list(self.rejected.iterdir())) < _MOST_REJECTED:
            name = hashlib.sha256(certificate).hexdigest()[:16]
            (self.rejected / f"{name}.der").write_bytes(certificate)
        return False

    def admits_user_certificate(self, certificate: bytes) -> bool:
        return _is_listed(certificate, self.users)

    def admits_login(self, user: str | None, password: str | None) -> bool:
        if self.user is None or self.password is None:
            return False
        right_user = hmac.compare_digest((user or "").encode(), self.user.encode())
        return hmac.compare_digest((password or "").encode(), self.password.encode()) and right_user


def _is_listed(presented: bytes, folder: Path) -> bool:
    """Whether the folder holds this certificate, and it is within its dates."""
    for path in folder.glob("*"):
        try:
            content = path.read_bytes()
            if b"-----BEGIN" in content:
                listed = x509.load_pem_x509_certificate(content)
            else:
                listed = x509.load_der_x509_certificate(content)
        except (OSError, ValueError):
            continue
        # A client may append its issuers' certificates to its own.
        if presented.startswith(listed.public_bytes(Encoding.DER)):
            return listed.not_valid_before_utc <= datetime.now(UTC) <= listed.not_valid_after_utc
    return False
