"""Node ids as text (OPC UA Part 6, 5.1.12): "nsu=urn:plant;s=TIC101.PV" or "ns=2;i=5"."""

import base64
import re
import uuid
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

Identifier = int | str | uuid.UUID | bytes

_FORM = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)
_LONGEST = 4096  # Part 3, 8.2.4


class Address(NamedTuple):
    """A node id whose namespace is an index or a URI."""

    namespace: int | str
    identifier: Identifier

    def index_in(self, namespaces: Sequence[str]) -> int | None:
        """The namespace's index on a server with this NamespaceArray, if it has one."""
        if isinstance(self.namespace, int):
            return self.namespace
        # The standard escapes ";" and "%"; URIs copied from other tools often are not escaped.
        for uri in (unquote(self.namespace), self.namespace):
            if uri in namespaces:
                return namespaces.index(uri)
        return None


def parse_node_id(text: str) -> Address:
    """Raises ValueError, with what is expected."""
    match = _FORM.fullmatch(text)
    if match is None:
        raise ValueError(
            'expected a node id such as "nsu=urn:example:dcs;s=TIC101.PV" or "ns=2;i=5"; '
            "`sidecut browse URL --toml` prints them"
        )
    index, uri, kind, body = match.groups()
    if int(index or 0) > 0xFFFF:
        raise ValueError("a namespace index is at most 65535")
    if len(body) > _LONGEST:
        raise ValueError(f"a node's identifier is at most {_LONGEST} characters long")
    return Address(uri or int(index or 0), _parse_identifier(kind, body))


def _parse_identifier(kind: str, body: str) -> Identifier:
    if kind == "s":
        return body
    if kind == "i":
        if not re.fullmatch("[0-9]{1,10}", body) or int(body) > 0xFFFFFFFF:
            raise ValueError("i= takes a whole number up to 4294967295; use s= for a name")
        return int(body)
    try:
        return uuid.UUID(body) if kind == "g" else base64.b64decode(body, validate=True)
    except ValueError:
        raise ValueError("g= takes a GUID" if kind == "g" else "b= takes base64") from None


def format_node_id(index: int, identifier: Identifier, namespaces: Sequence[str]) -> str:
    """With the namespace as a URI where there is one, since indexes move when a server restarts."""
    if isinstance(identifier, bytes):
        body = f"b={base64.b64encode(identifier).decode()}"
    elif isinstance(identifier, uuid.UUID):
        body = f"g={identifier}"
    else:
        body = f"{'i' if isinstance(identifier, int) else 's'}={identifier}"
    if index == 0:
        return body
    uri = namespaces[index] if index < len(namespaces) else ""
    if not uri or namespaces.index(uri) != index:
        return f"ns={index};{body}"
    return f"nsu={uri.replace('%', '%25').replace(';', '%3B')};{body}"
