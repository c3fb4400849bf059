"""Looks up every configured tag on its server, for `sidecut check --connect`. It only reads."""

import asyncio
from dataclasses import dataclass, field

from ...config.model import Config
from ...config.tables import TagSettings
from ...opcua.link import Link, NodeInfo
from ...sdk import Quality

HEADINGS = ("tag", "exists", "type", "access", "value", "unit", "quality", "problem")
_CONNECT_WAIT = 20.0


@dataclass
class TagCheck:
    rows: list[list[object]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """What is wrong with the configuration or the server, whatever the plant is doing."""
    notes: list[str] = field(default_factory=list)


async def check_tags(config: Config) -> TagCheck:
    found = TagCheck()
    described: dict[str, NodeInfo] = {}
    for part in await asyncio.gather(*(_describe(config, name, found) for name in config.servers)):
        described |= part
    needed = {name for scan in config.scans.values() for name in scan.tags}
    for name, tag in config.tags.items():
        info = described.get(name)
        if info is None:
            found.rows.append([name, "?", "", "", None, tag.unit, "", "not connected"])
            continue
        problem = _problem(tag, info, numeric=name in needed)
        if problem:
            found.problems.append(f"tags.{name}: {problem}")
        elif doubt := _doubt(tag, info):
            found.notes.append(f"Note: {name} is not usable at the moment: {doubt}.")
        access = "read" * info.readable + ", write" * info.writable
        value = info.text or (None if info.value != info.value else info.value)
        exists, quality = "yes" if info.exists else "no", Quality(info.quality)
        row = [exists, info.data_type, access.strip(", "), value, tag.unit, quality, problem]
        found.rows.append([name, *row])
    return found


async def _describe(config: Config, server: str, found: TagCheck) -> dict[str, NodeInfo]:
    def note(severity: str, message: str) -> None:
        if severity != "info" and link.connected:
            found.notes.append(f"Note: server {server}: {message}")

    settings = config.servers[server]
    link = Link(server, settings, data_dir=config.data_dir, folder=config.folder, on_event=note)
    nodes = {name: str(tag.node) for name, tag in config.tags.items() if tag.server == server}
    link.start()
    try:
        if await link.wait_connected(_CONNECT_WAIT):
            return dict(zip(nodes, await link.describe(list(nodes.values())), strict=True))
        found.problems.append(f"servers.{server}: {link.reason}")
        return {}
    finally:
        await link.close()


def _problem(tag: TagSettings, info: NodeInfo, *, numeric: bool) -> str:
    if not info.exists:
        return f"{tag.node} was not found: {info.reason}"
    if not info.readable and not (tag.write and tag.write.readback):
        return "this user may not read it"
    if tag.write and info.write_problem:
        return f"it has a write table, but {info.write_problem}"
    whole = "Int" in info.data_type or info.data_type in ("Boolean", "Byte", "SByte")
    if tag.write and whole and (tag.write.max_move or 1) < 1:
        return (
            f"it holds whole numbers only, so a max_move of {tag.write.max_move:g} allows no move"
        )
    if numeric and info.text and info.value != info.value:
        return f"{info.text[:40]!r} is not a number"
    return ""


def _doubt(tag: TagSettings, info: NodeInfo) -> str:
    if info.quality != Quality.GOOD:
        return info.reason
    limits = {"range": tag.range, "write limits": tag.write and (tag.write.min, tag.write.max)}
    for name, pair in limits.items():
        if pair and not pair[0] <= info.value <= pair[1]:
            return f"{info.value:g} is outside its {name}, {pair[0]:g} to {pair[1]:g}"
    return ""
