"""What `browse` found, as a tree or as TOML. Every name in it is a stranger's text."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ...opcua.browser import Entry
from ...opcua.describe import NodeInfo
from ...opcua.settings import ServerSettings
from ...sdk import Quality
from ...times import format_time

# Windows cannot format later times.
_YEAR_3000 = 32_503_680_000


class Listing(NamedTuple):
    entries: list[Entry]
    infos: dict[str, NodeInfo]
    units: dict[str, str]
    more: bool


def tree(listing: Listing) -> Iterator[str]:
    """A line for each entry, and for the folders above it that are not on this page."""
    rows: list[tuple[str, str, str]] = []
    above: tuple[str, ...] = ()
    for entry in listing.entries:
        for level in range(len(entry.path) - 1):
            if entry.path[: level + 1] != above[: level + 1]:
                rows.append((f"{'  ' * level}{entry.path[level]}/", "", ""))
        above = entry.path
        label = f"{'  ' * (len(entry.path) - 1)}{entry.path[-1]}{'' if entry.is_tag else '/'}"
        rows.append((label, _summary(listing, entry) if entry.is_tag else "", entry.node))
    widths = [min(max(len(row[column]) for row in rows), 48) for column in (0, 1)]
    for label, summary, node in rows:
        yield _one_line(f"{label:<{widths[0]}}  {summary:<{widths[1]}}  {node}".rstrip())


def server_table(name: str, settings: ServerSettings, password_variable: str) -> list[str]:
    lines = [f"[servers.{name}]", f"url = {toml_text(settings.url)}"]
    lines.append(f"security = {toml_text(settings.security)}")
    if settings.username:
        lines.append(f"username = {toml_text(settings.username)}")
        lines.append(f'password = "${{{password_variable}}}"')
    return [*lines, ""]


def tag_tables(listing: Listing, server: str, taken: Collection[str]) -> Iterator[str]:
    """Never with a `write` table: its limits are a person's decision."""
    names = set(taken)
    for entry in listing.entries:
        name = stem = tag_name(entry)
        number = 1
        while name in names:
            name = f"{stem}_{(number := number + 1)}"
        names.add(name)
        yield _one_line(f"# {'/'.join(entry.path)}: {_summary(listing, entry)}", ascii_only=True)
        yield f"[tags.{name}]"
        yield f"server = {toml_text(server)}"
        yield f"node = {toml_text(entry.node)}"
        if entry.node in listing.units:
            yield f"unit = {toml_text(listing.units[entry.node])}"
        yield ""


def tag_name(entry: Entry) -> str:
    """From the node's own id if that is text, so that the name is the same on every page."""
    kind, _, identifier = entry.node.split(";", entry.node.startswith("ns"))[-1].partition("=")
    for text in (identifier if kind == "s" else "", "_".join(entry.path)):
        if name := re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[-64:].lstrip("_"):
            return name
    return "tag"


def toml_text(text: str) -> str:
    """A TOML string in ASCII, which survives any console's encoding and agent.toml's `${NAME}`."""

    def escape(character: str) -> str:
        code = 0xFFFD if "\ud800" <= character <= "\udfff" else ord(character)
        if character in '"\\':
            return f"\\{character}"
        if 0x20 <= code < 0x7F:
            return character
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    return '"' + "".join(map(escape, text.replace("${", "$${"))) + '"'


def _summary(listing: Listing, entry: Entry) -> str:
    info = listing.infos[entry.node]
    if info.quality == Quality.BAD:
        value = f"bad ({info.reason})"
    elif info.text is not None:
        value = repr(info.text[:40])
    elif info.data_type in ("DateTime", "UtcTime") and 0 <= info.value < _YEAR_3000:
        value = format_time(info.value)
    else:
        digits = 16 if info.value.is_integer() else 7
        value = f"{info.value:.{digits}g} {listing.units.get(entry.node, '')}".rstrip()
    if info.quality == Quality.UNCERTAIN:
        value += f" ({info.reason})"
    access = ("r" if info.readable else "") + ("w" if info.writable else "")
    return f"{info.data_type or '?'} {access or '-'} {value}"


def _one_line(text: str, *, ascii_only: bool = False) -> str:
    return "".join(c if c.isprintable() and (c.isascii() or not ascii_only) else "?" for c in text)
