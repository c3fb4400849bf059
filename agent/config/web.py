"""The `[web]` table."""

import ipaddress
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..sdk import Settings


def _bare_host(text: str) -> str:
    name = text.lower().removeprefix("[").removesuffix("]")
    if not is_address(name) and not (name.isascii() and name.translate(_PUNCTUATION).isalnum()):
        raise ValueError("expected a host name or an IP address, without http:// or a port")
    return name


_PUNCTUATION = str.maketrans("", "", ".-_")
_Host = Annotated[str, AfterValidator(_bare_host)]


class WebSettings(Settings):
    """The console and its HTTP API. Without this table neither starts."""

    host: _Host = "127.0.0.1"
    """The address to listen on; "0.0.0.0" is all of them. Off loopback, reading needs a login."""
    port: Annotated[int, Field(ge=0, le=65535)] = 8480
    """The port to listen on; 0 takes a free one."""
    allowed_hosts: list[_Host] = Field(default_factory=list)
    """Further names by which browsers reach it, such as a proxy's. Reading then needs a login."""
    tls_certificate: str | None = None
    """A PEM file with the certificate and its chain. With it the console speaks HTTPS only."""
    tls_key: str | None = None
    """A PEM file with the unencrypted private key, unless `tls_certificate` holds that too."""

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")
        return self

    @property
    def local_only(self) -> bool:
        """Whether only this computer is meant to reach it."""
        return is_loopback(self.host) and all(map(is_loopback, self.allowed_hosts))


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    return host == "localhost" or (is_address(host) and ipaddress.ip_address(host).is_loopback)
