"""The rows that hold decisions, and their stored form."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from ..config.addresses import TagAddress
from ..config.model import Config, PluginConfig

Author = Literal["person", "file", "agent", "void"]
"""A person by command or console, an edit of agent.toml, or the agent because it was in doubt.
"void" blanks a decision that has gone along to its server's new URL."""
_NO_SAFEGUARD: Any = {"server": True, "node": True, "unit": True, "write": {"permit", "readback"}}


@dataclass(frozen=True)
class Wiring:
    """A controller as agent.toml has it."""

    name: str
    type: str
    file_mode: str
    fingerprint: str
    moves: tuple[TagAddress, ...]
    reads: tuple[TagAddress, ...]
    """Permits and readbacks too. A plugin's output has "TYPE.OUTPUT" as its node."""
    upstream: tuple[TagAddress, ...]
    """What the plugins read whose outputs it uses."""
    safeguards: str
    """A digest of its period, its write limits and the checks of all those tags."""

    @classmethod
    def of(cls, config: Config, plugin: PluginConfig) -> Self:
        _, *sources = config.upstream(plugin)
        types = {source.name: source.common.type for source in sources}

        def address(tag: str) -> TagAddress:
            owner, _, output = tag.partition(".")
            if tag not in config.tags and owner in types:
                return TagAddress(tag, "", "", f"{types[owner]}.{output}")
            return TagAddress.of(config, tag)

        reads = [tag for tag in plugin.tags if tag not in plugin.mvs]
        tables = (config.tags.get(t) for it in (plugin, *sources) for t in it.tags)
        guards = [
            table.model_dump(exclude=_NO_SAFEGUARD, exclude_defaults=True)
            for table in tables
            if table
        ]
        digest = hashlib.sha256(repr([plugin.spec.period, guards]).encode()).hexdigest()[:16]
        return cls(
            plugin.name,
            plugin.common.type,
            plugin.common.mode,
            plugin.fingerprint,
            tuple(map(address, plugin.mvs)),
            tuple(map(address, [*reads, *config.needed_to_write(plugin)])),
            tuple(address(tag) for source in sources for tag in source.tags),
            digest,
        )

    def same_as(self, other: "Wiring") -> bool:
        """Whether it is the same kind of controller on the same nodes. Names do not count."""
        ours, theirs = (
            (it.type, [a.key for a in it.moves], [a.key for a in it.reads]) for it in (self, other)
        )
        return ours == theirs and not self.repointed(other)

    def guarded_as(self, other: "Wiring") -> bool:
        """Whether another agent's file has the same nodes, limits and checks, at whatever URL."""
        ours, theirs = (
            (it.type, it.safeguards, [a.node for a in (*it.moves, *it.reads)])
            for it in (self, other)
        )
        return ours == theirs

    def repointed(self, before: "Wiring") -> str:
        """A tag on which both depend, and which names another node now, if there is one."""
        known = {a.tag: a for a in (*before.moves, *before.reads, *before.upstream) if a.server}
        for address in (*self.moves, *self.reads, *self.upstream):
            if not address.same_node(known.get(address.tag, address)):
                return address.tag
        return ""

    def stored(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "type": self.type,
            "file_mode": self.file_mode,
            "fingerprint": self.fingerprint,
            "tags": [self.moves, self.reads, self.upstream],
            "safeguards": self.safeguards,
        }

    @classmethod
    def from_stored(cls, row: Mapping[str, Any]) -> Self:
        moves, reads, upstream = (tuple(TagAddress(*a) for a in part) for part in row["tags"])
        return cls(
            row["name"],
            row["type"],
            row["file_mode"],
            row["fingerprint"],
            moves,
            reads,
            upstream,
            row["safeguards"],
        )


@dataclass(frozen=True)
class Decision:
    """The newest word on the mode or on the limits of one loop, which is a node that is moved."""

    subject: Literal["mode", "limits"]
    loop: TagAddress
    stamp: int
    """Microseconds since 1970, but always above that of the decision which it replaces."""
    author: Author
    user: str = ""
    holder: Wiring | None = None
    """The controller that is active on the loop. None is shadow."""
    reason: str = ""
    limits: tuple[float, float] | None = None
    """None stands for those of agent.toml."""
    controller: str = ""
    """The one that a person named."""

    @property
    def key(self) -> str:
        return f"loop {self.subject} {self.loop.key}"

    @property
    def rank(self) -> tuple[int, bool]:
        """The higher one counts; at a tie, shadow."""
        return self.stamp, self.holder is None

    def stored(self) -> dict[str, Any]:
        return {
            "subject": self.subject,
            "loop": self.loop,
            "stamp": self.stamp,
            "author": self.author,
            "user": self.user,
            "holder": self.holder and self.holder.stored(),
            "reason": self.reason,
            "limits": self.limits,
            "controller": self.controller,
        }

    @classmethod
    def from_stored(cls, row: Mapping[str, Any]) -> Self:
        return cls(
            row["subject"],
            TagAddress(*row["loop"]),
            row["stamp"],
            row["author"],
            row["user"],
            row["holder"] and Wiring.from_stored(row["holder"]),
            row["reason"],
            row["limits"] and tuple(row["limits"]),
            row["controller"],
        )
