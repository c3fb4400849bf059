"""The plant as a scan sees it: tags to read and write, whichever servers they are on."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..config.tables import TagSettings
from ..opcua.link import Link, Unwritable


@dataclass(slots=True)
class Frame:
    """One reading of some tags, in their order."""

    values: NDArray[np.float64]
    qualities: NDArray[np.uint8]
    source_times: NDArray[np.float64]
    reason: Callable[[int], str]
    """Why the value at this index is not good."""
    texts: dict[int, str] = field(default_factory=dict)
    offline: NDArray[np.bool_] | np.bool_ = np.False_
    """Which tags are on a server that is not connected."""


class TagIO(Protocol):
    tags: Sequence[str]

    def part(self, tags: Sequence[str]) -> "TagIO":
        """Some of the tags, to be read on their own."""

    async def read(self, timeout: float) -> Frame:
        """Never raises: what could not be read is bad."""

    def fit(self, tag: str, value: float, low: float, high: float) -> float:
        """The nearest value in [low, high] that the tag can hold; ValueError says why none can."""

    async def write(
        self, values: Mapping[str, float], timeout: float
    ) -> dict[str, tuple[str, str]]:
        """Each tag's outcome (written, failed or unknown) and its reason. Never raises."""


class OpcTagIO:
    """Tags on OPC UA servers: one batch for each server, all at the same time."""

    def __init__(
        self,
        tags: Mapping[str, TagSettings],
        links: Mapping[str, Link],
        written: Collection[str] = (),
    ) -> None:
        self._places = {name: (links[str(tag.server)], str(tag.node)) for name, tag in tags.items()}
        self._settings, self._links = tags, links
        names = list(tags)
        self.tags: Sequence[str] = names
        self._parts = []
        for link in dict.fromkeys(link for link, _ in self._places.values()):
            indexes = [i for i, name in enumerate(names) if self._places[name][0] is link]
            nodes = [self._places[names[i]][1] for i in indexes]
            writable = [self._places[names[i]][1] for i in indexes if names[i] in written]
            self._parts.append((link, link.group(nodes, writable), np.array(indexes)))

    def part(self, tags: Sequence[str]) -> "OpcTagIO":
        return OpcTagIO({tag: self._settings[tag] for tag in tags}, self._links)

    async def read(self, timeout: float) -> Frame:
        batches = await asyncio.gather(*(link.read(g, timeout) for link, g, _ in self._parts))
        size = len(self._places)

        def reason(index: int) -> str:
            for batch, (_, _, indexes) in zip(batches, self._parts, strict=True):
                position = int(np.searchsorted(indexes, index))
                if position < len(indexes) and indexes[position] == index:
                    return batch.reason(position)
            raise IndexError(index)

        frame = Frame(np.empty(size), np.empty(size, np.uint8), np.empty(size), reason)
        frame.offline = offline = np.zeros(size, dtype=bool)
        for batch, (link, _, indexes) in zip(batches, self._parts, strict=True):
            offline[indexes] = not link.connected
            frame.values[indexes] = batch.values
            frame.qualities[indexes] = batch.qualities
            frame.source_times[indexes] = batch.source_times
            frame.texts.update((int(indexes[i]), text) for i, text in batch.texts.items())
        return frame

    def fit(self, tag: str, value: float, low: float, high: float) -> float:
        link, node = self._places[tag]
        try:
            return link.fit(node, value, low, high)
        except Unwritable as error:
            raise ValueError(str(error)) from error

    async def write(
        self, values: Mapping[str, float], timeout: float
    ) -> dict[str, tuple[str, str]]:
        outcomes: dict[str, tuple[str, str]] = {}
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout

        async def send(link: Link, tags: Sequence[str]) -> None:
            items = [(self._places[tag][1], values[tag]) for tag in tags]
            results = await link.write(items, deadline - loop.time())
            outcomes.update((t, (r.outcome, r.reason)) for t, r in zip(tags, results, strict=True))

        by_link: dict[Link, list[str]] = {}
        for tag in values:
            by_link.setdefault(self._places[tag][0], []).append(tag)
        await asyncio.gather(*(send(link, tags) for link, tags in by_link.items()))
        return outcomes
