"""The console's port and certificate."""

import errno
import socket
import ssl
from pathlib import Path

from ...config.web import WebSettings
from ...errors import InputError


def listen(host: str, port: int) -> socket.socket:
    """Connections queue on it until the console is ready to answer them."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"port {port} is taken; free it, or change web.port") from None
        raise InputError(f"web.host and web.port cannot be used: {error.strerror}") from None


def address(settings: WebSettings, port: int) -> str:
    """What to type into a browser."""
    host = socket.gethostname().lower() if settings.host in ("0.0.0.0", "::") else settings.host
    scheme = "https" if settings.tls_certificate else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def tls_context(settings: WebSettings, folder: Path) -> ssl.SSLContext | None:
    """None without a certificate. Raises InputError for files that will not do."""
    if not settings.tls_certificate:
        return None
    certificate = folder / settings.tls_certificate
    key = folder / settings.tls_key if settings.tls_key else certificate
    for name, path in (("tls_certificate", certificate), ("tls_key", key)):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"web.{name}: {path} cannot be read: {error.strerror}") from None

    def refuse_to_prompt() -> str:
        raise InputError(f"web.tls_key: {key} is encrypted; give the key without a passphrase")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_to_prompt)
    except OSError as error:
        raise InputError(
            f"web.tls_certificate and web.tls_key must be a certificate and its private key, both "
            f"as PEM; {certificate} and {key} are not ({getattr(error, 'reason', '') or error})"
        ) from None
    return context
