"""The agent's own certificate, and the certificates of the servers that it trusts."""

import os
import re
import socket
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote, unquote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .errors import Refused
from .settings import host_and_port

WARNING_DAYS = 30
_LARGEST_FILE = 1 << 20


@dataclass(frozen=True, repr=False)
class Identity:
    """A certificate, those of its issuers, and its private key."""

    certificate: x509.Certificate
    issuers: list[x509.Certificate]
    key: rsa.RSAPrivateKey


def to_der(certificate: x509.Certificate) -> bytes:
    """The form in which OPC UA sends a certificate."""
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256, in hex."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, in hex: what most servers show. Trust never rests on it alone."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def application_uri(certificate: x509.Certificate) -> str | None:
    """The URI that a server expects the holder to give as its name."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except (x509.ExtensionNotFound, ValueError):
        return None
    return next(iter(names.value.get_values_for_type(x509.UniformResourceIdentifier)), None)


def out_of_date(certificate: x509.Certificate) -> str:
    """How a certificate is not valid now; empty if it is."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return ""


def expiry_warning(certificate: x509.Certificate) -> str:
    """Like `out_of_date`, but also for a certificate that will expire soon."""
    end = certificate.not_valid_after_utc
    soon = end - datetime.now(UTC) < timedelta(days=WARNING_DAYS)
    return out_of_date(certificate) or (f"expires on {end:%Y-%m-%d}" if soon else "")


def parse_certificates(data: bytes) -> list[x509.Certificate]:
    """A certificate and then any issuers, from PEM or DER. Raises ValueError."""
    if b"-----BEGIN" in data:
        return x509.load_pem_x509_certificates(data)
    chain: list[x509.Certificate] = []
    while data or not chain:
        # Every RSA certificate is a SEQUENCE with a two-byte length.
        length = 4 + int.from_bytes(data[2:4])
        chain.append(x509.load_der_x509_certificate(data[:length]))
        data = data[length:]
    return chain


def read_small_file(path: Path) -> bytes:
    """The content of a certificate, key or password file."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise Refused(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise Refused(f"{path} is too large to be a certificate, a key or a password")
    return data


def read_certificates(path: Path) -> list[x509.Certificate]:
    """A certificate and then any issuers."""
    try:
        return parse_certificates(read_small_file(path))
    except ValueError:
        raise Refused(f"{path} is not a certificate in PEM or DER form") from None


def read_identity(certificate_path: Path, key_path: Path, password: str | None) -> Identity:
    """A certificate with the key that belongs to it."""
    certificate, *issuers = read_certificates(certificate_path)
    data = read_small_file(key_path)
    is_pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:
            if not password:
                raise Refused(f"{key_path} is encrypted; set `key_password`") from None
            key = load(data, password.encode())
    except (ValueError, UnsupportedAlgorithm):
        raise Refused(f"{key_path} is not a private key, or `key_password` is wrong") from None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise Refused(f"{key_path} is not an RSA key, which these security policies need")
    if key.public_key() != certificate.public_key():
        raise Refused(f"{key_path} is not the key of {certificate_path}")
    return Identity(certificate, issuers, key)


class CertificateStore:
    """The folder `pki` in the data folder. A server's certificate is trusted at one address."""

    def __init__(self, data_dir: Path) -> None:
        self.certificate_path = data_dir / "pki" / "own" / "sidecut.der"
        self.key_path = data_dir / "pki" / "own" / "sidecut.key.pem"
        self._trusted = data_dir / "pki" / "trusted"

    def create(self, name: str, days: int) -> x509.Certificate:
        """Make a key and a self-signed certificate (Part 6, 6.2.2). Former ones are set aside."""
        key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        certificate = _self_signed(key, name, days)
        self.key_path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        suffix = f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}.old"
        for path in (self.certificate_path, self.key_path):
            if path.exists():
                path.rename(path.with_name(f"{path.name}.{suffix}"))
        pem = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        _write_whole(self.key_path, pem, 0o600)
        _write_whole(self.certificate_path, to_der(certificate), 0o644)
        return certificate

    def trusted(self, url: str) -> list[x509.Certificate]:
        """The certificates trusted at this address."""
        return [read_certificates(path)[0] for path in sorted(self._folder(url).glob("*.der"))]

    def all_trusted(self) -> Iterator[tuple[str, x509.Certificate]]:
        """Every trusted certificate, with its "host:port"."""
        for path in sorted(self._trusted.glob("*/*.der")):
            host, _, port = path.parent.name.rpartition("_")
            yield f"{unquote(host)}:{port}", read_certificates(path)[0]

    def trust(self, url: str, certificate: x509.Certificate, *, keep_others: bool = False) -> None:
        """Trust this certificate at this address, by default in place of any other."""
        path = self._folder(url) / f"{fingerprint(certificate)}.der"
        path.parent.mkdir(parents=True, exist_ok=True)
        _write_whole(path, to_der(certificate), 0o644)
        if not keep_others:
            for other in set(path.parent.glob("*.der")) - {path}:
                other.unlink()

    def forget(self, url: str) -> int:
        """Trust nothing at this address any more. Returns how many certificates that were."""
        paths = list(self._folder(url).glob("*.der"))
        for path in paths:
            path.unlink()
        return len(paths)

    def _folder(self, url: str) -> Path:
        host, port = host_and_port(url)
        return self._trusted / f"{quote(host, safe='')}_{port}"


def _write_whole(path: Path, data: bytes, mode: int) -> None:
    """A running agent may read the file at any moment, so it appears complete or not at all."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _self_signed(key: rsa.RSAPrivateKey, name: str, days: int) -> x509.Certificate:
    host = re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname()) or "localhost"
    subject = x509.Name(
        [
            x509.NameAttribute(
                NameOID.COMMON_NAME, f"{name}@{host}".encode()[:64].decode(errors="ignore")
            ),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "sidecut"),
        ]
    )
    uri = x509.UniformResourceIdentifier(f"urn:{host}:sidecut:{quote(name, safe='')}")
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    public, now = key.public_key(), datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(public)
        .serial_number(x509.random_serial_number())
        # Backdated for servers whose clocks are behind.
        .not_valid_before(now + timedelta(days=min(days, 0) - 2))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([uri, x509.DNSName(host)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
