"""Roles, passwords and tokens."""

import hashlib
import re
import secrets
import unicodedata
from typing import Literal, get_args

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from ...errors import InputError

Role = Literal["viewer", "operator", "engineer"]
ROLES: tuple[str, ...] = get_args(Role)
"""Each may do all that those before it may."""
SHORTEST_PASSWORD = 8
LONGEST_PASSWORD = 256

# RFC 9106's Argon2id for 64 MiB, on one lane: a login must leave the other cores to the scans.
_HASHER = PasswordHasher(time_cost=3, memory_cost=65536, parallelism=1)


def allows(role: str, needed: Role) -> bool:
    return role in ROLES and ROLES.index(role) >= ROLES.index(needed)


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w(?:[\w.@' -]{0,62}[\w.])?", name):
        raise InputError(
            "a user's name has 1 to 64 letters and digits, with any of . @ ' - _ and spaces "
            f"between them; found {name[:80]!r}"
        )


def hash_password(password: str) -> str:
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD or not password.isprintable():
        raise InputError(
            f"a password has {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} printable characters"
        )
    return _HASHER.hash(_normal(password))


def password_matches(password_hash: str | None, password: str) -> bool:
    """Takes as long without a hash, so that the time does not tell which users exist."""
    if password_hash is None:
        _HASHER.hash(_normal(password))
        return False
    try:
        return _HASHER.verify(password_hash, _normal(password))
    except (VerificationError, InvalidHashError):
        return False


def new_token() -> str:
    """The prefix lets secret scanners recognise it."""
    return f"sidecut_{secrets.token_urlsafe(32)}"


def digest(secret: str) -> str:
    """For random secrets, which cannot be guessed and so need no slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _normal(password: str) -> bytes:
    """A terminal and a browser may spell an accented letter differently."""
    return unicodedata.normalize("NFKC", password).encode(errors="replace")
