"""Which tag of today's agent.toml a stored record is about, whatever has been renamed since."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self, TypeVar

from ..opcua.node_ids import parse_node_id
from .model import Config

T = TypeVar("T")


class TagAddress(NamedTuple):
    """A tag as agent.toml had it at some time. It is stored as a list, in this order."""

    tag: str
    server: str
    url: str
    node: str
    """In one spelling. A tag that is on no server has its name here."""

    @classmethod
    def of(cls, config: Config, name: str) -> Self:
        tag = config.tags.get(name)
        if tag is None or tag.node is None:
            return cls(name, "", "", name)
        namespace, identifier = parse_node_id(tag.node)
        server = tag.server or ""
        return cls(name, server, config.urls.get(server, ""), f"{namespace};{identifier!r}")

    @property
    def key(self) -> str:
        return f"{self.url} {self.node}"

    def same_node(self, other: "TagAddress") -> bool:
        """A server stays the same when only its name, or only its URL, changes."""
        return self.node == other.node and (self.url == other.url or self.server == other.server)


class AddressBook:
    """The tags of one configuration."""

    def __init__(self, addresses: Iterable[TagAddress]) -> None:
        self.addresses = {address.tag: address for address in addresses}
        self._by_identifier: dict[str, list[TagAddress]] = defaultdict(list)
        for address in self.addresses.values():
            self._by_identifier[_identifier(address)].append(address)

    @classmethod
    def of(cls, config: Config) -> Self:
        scanned = (tag for scan in config.scans.values() for tag in scan.tags)
        return cls(TagAddress.of(config, name) for name in {*config.tags, *scanned})

    def on_node(self, stored: TagAddress) -> list[str]:
        """The tags that name the same node for certain."""
        same = [a for a in self._by_identifier.get(_identifier(stored), ()) if a.same_node(stored)]
        return [a.tag for a in same if a.url == stored.url] or [a.tag for a in same]

    def assign(self, records: Iterable[tuple[TagAddress, T]]) -> Mapping[str, list[T]]:
        """The records of each tag.

        A record whose node is no longer configured may be about a node that is only spelled
        another way now. So it passes to a tag with the same name and the same identifier, in any
        namespace and on any server; and to one with either, if that has no record of its own.
        """
        certain: dict[str, list[T]] = defaultdict(list)
        possible: dict[str, list[T]] = defaultdict(list)
        for stored, record in records:
            tags = self.on_node(stored)
            for tag in tags:
                certain[tag].append(record)
            if not tags:
                alike = [a.tag for a in self._by_identifier.get(_identifier(stored), ())]
                for tag in {*alike, stored.tag} & self.addresses.keys():
                    (certain if tag == stored.tag in alike else possible)[tag].append(record)
        return {**possible, **certain}


def _identifier(address: TagAddress) -> str:
    return address.node.partition(";")[2] or address.node
