"""A `[servers.NAME]` table of agent.toml."""

from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    model_validator,
)

from ..sdk.settings import Duration, Settings
from .node_ids import parse_node_id

Policy = Literal["none", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]


def host_and_port(url: str) -> tuple[str, int]:
    """Where a server's URL points. Raises ValueError, which never repeats the URL."""
    expected = 'expected a URL such as "opc.tcp://10.0.0.5:4840"'
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(expected) from None
    if "@" in parts.netloc:
        raise ValueError("a login does not belong in the URL; use `username` and `password`")
    if parts.scheme != "opc.tcp" or not parts.hostname or port == 0:
        raise ValueError(expected)
    if " " in parts.netloc or not url.isprintable():
        raise ValueError(expected)
    return parts.hostname, port or 4840


def _check_url(url: str) -> str:
    host_and_port(url)
    return url


def _check_node_id(text: str) -> str:
    parse_node_id(text)
    return text


def _spell_policy(given: object) -> object:
    """Vendors write the same policy with dashes, underscores or neither."""

    def bare(name: str) -> str:
        return name.replace("_", "").replace("-", "").lower()

    spellings = {bare(name): name for name in get_args(Policy)}
    return spellings.get(bare(given), given) if isinstance(given, str) else given


NodeId = Annotated[str, AfterValidator(_check_node_id)]


class ServerSettings(Settings):
    """An OPC UA server and how to log in to it."""

    model_config = ConfigDict(hide_input_in_errors=True)

    url: Annotated[str, AfterValidator(_check_url)]
    """The server's address, such as "opc.tcp://10.0.0.5:4840"."""
    security: Annotated[Policy, BeforeValidator(_spell_policy)]
    """The security policy. With any but "none", every message is signed and encrypted."""
    username: str | None = Field(None, min_length=1)
    """Log in as this user. Without this or `user_certificate` the login is anonymous."""
    password: SecretStr | None = None
    """The user's password. Write "${NAME}" to take it from the environment."""
    password_file: Path | None = None
    """A file that holds the password instead. It is read anew for each connection."""
    user_certificate: Path | None = None
    """Log in with this certificate (PEM or DER)."""
    user_key: Path | None = None
    """The private key of `user_certificate`."""
    certificate: Path | None = None
    """The agent's certificate, if the plant issues it. Otherwise `sidecut cert create` does."""
    private_key: Path | None = None
    """The private key of `certificate`."""
    key_password: SecretStr | None = None
    """Opens `user_key` and `private_key` if they are encrypted. Write "${NAME}"."""
    allow_plain_password: bool = False
    """With security "none", send the password even if others on the network could read it."""
    allow_expired_certificate: bool = False
    """Connect even if the server's trusted certificate is out of date."""
    timeout: Annotated[Duration, Field(ge=0.1, le=600)] = 10.0
    """A server that is silent for this long counts as lost. Scans have their own deadlines."""

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        passwords = (self.password is not None) + (self.password_file is not None)
        if self.username and passwords != 1:
            raise ValueError("`username` needs either `password` or `password_file`")
        if passwords and not self.username:
            raise ValueError("a password needs a `username`")
        if self.username and self.user_certificate:
            raise ValueError("log in with `username` or with `user_certificate`, not with both")
        if (self.user_certificate is None) != (self.user_key is None):
            raise ValueError("`user_certificate` and `user_key` go together")
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("`certificate` and `private_key` go together")
        return self
