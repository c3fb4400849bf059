"""All decisions, and the mode and limits that follow from them. It does no I/O.

A controller is active only if the newest decision on every loop that it moves names it, wired as
it is now. Everything else is shadow.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from ..config.addresses import AddressBook, TagAddress
from ..config.model import Config
from ..config.problems import suggest
from ..errors import InputError
from .records import Decision, Wiring

FORMAT = 1
NO_WORD_YET = "waiting for the historian, which holds the last decisions"


class Mode(NamedTuple):
    active: bool
    reason: str = ""
    """Empty if it is simply as agent.toml says."""
    user: str = ""
    unasked: bool = False
    """In shadow, though no person has chosen that."""

    def __str__(self) -> str:
        return "active" if self.active else "shadow"


@dataclass(frozen=True)
class Plant:
    """The controllers and tags of one configuration."""

    controllers: Mapping[str, Wiring]
    book: AddressBook
    plugins: Collection[str] = ()
    """The names of all plugins."""

    @classmethod
    def of(cls, config: Config) -> Self:
        plugins = [plugin for plugin in config.plugins.values() if plugin.mvs]
        controllers = {plugin.name: Wiring.of(config, plugin) for plugin in plugins}
        return cls(controllers, AddressBook.of(config), list(config.plugins))

    @classmethod
    def of_controllers(cls, controllers: Iterable[Wiring]) -> Self:
        by_name = {wiring.name: wiring for wiring in controllers}
        return cls(by_name, AddressBook(mv for wiring in by_name.values() for mv in wiring.moves))


@dataclass
class Ledger:
    decisions: dict[str, Decision] = field(default_factory=dict)
    running: list[Wiring] = field(default_factory=list)
    """The controllers that the agent on this data folder runs, or ran last."""
    followed: list[Wiring] | None = None
    """Those of the last agent.toml that was followed. The next one is compared with them."""
    doubt: str = ""
    """Why decisions may be missing, until `file_rules` has drawn the consequence."""
    confirmed: list[str] = field(default_factory=list)
    """The controllers that a person has made active in spite of that."""
    declined: dict[str, int] = field(default_factory=dict)
    """When a person chose shadow for a controller whose loop another one held."""
    revision: int = 0

    def newest(self, subject: str, book: AddressBook) -> dict[str, Decision]:
        """The decision that counts for each tag that has one."""
        standing = (d for d in self.decisions.values() if d.author != "void")
        records = [(d.loop, d) for d in standing if d.subject == subject]
        return {tag: max(own, key=lambda d: d.rank) for tag, own in book.assign(records).items()}

    def modes(self, plant: Plant) -> dict[str, Mode]:
        newest = self.newest("mode", plant.book)
        return {name: self._mode(wiring, newest) for name, wiring in plant.controllers.items()}

    def limits(self, plant: Plant) -> dict[str, Decision]:
        return self.newest("limits", plant.book)

    def set_mode(self, plant: Plant, name: str, mode: str, user: str, when: str) -> None:
        """A person's choice. Raises InputError if it cannot be."""
        if name not in plant.controllers and name in plant.plugins:
            raise InputError(f"{name} moves no tag, so it has no mode")
        if name not in plant.controllers:
            raise InputError(f"there is no controller {name!r}{suggest(name, plant.controllers)}")
        if mode not in ("shadow", "active"):
            raise InputError(f"the mode is shadow or active, not {mode!r}")
        wiring, modes = plant.controllers[name], self.modes(plant)
        taken = {
            mv.tag: other.name
            for other in plant.controllers.values()
            if other is not wiring and modes[other.name].active
            for mv in other.moves
        }
        for mv in wiring.moves:
            if mode == "active" and mv.tag in taken:
                raise InputError(f"{taken[mv.tag]} is active on {mv.tag}; put it in shadow first")
        holder = wiring if mode == "active" else None
        reason = f"{name} was set to {mode} by {user or 'a person'} at {when}"
        for mv in wiring.moves:
            if mv.tag not in taken:
                stamp = self.next_stamp()
                self.add(Decision("mode", mv, stamp, "person", user, holder, reason, None, name))
        if any(mv.tag in taken for mv in wiring.moves):
            self.declined = self.declined | {name: self.next_stamp()}
        if holder is not None and name not in self.confirmed:
            self.confirmed.append(name)

    def set_limits(self, loop: TagAddress, limits: tuple[float, float] | None, user: str) -> None:
        self.add(Decision("limits", loop, self.next_stamp(), "person", user, limits=limits))

    def next_stamp(self) -> int:
        """Later than every known decision, even if a clock was wrong."""
        return max([time.time_ns() // 1000, *(d.stamp + 1 for d in self.decisions.values())])

    def add(self, *decisions: Decision) -> None:
        """Each stays out if a newer one on its loop is known, so copies merge in any order."""
        for decision in decisions:
            known = self.decisions.get(decision.key)
            if known is None or decision.rank > known.rank:
                self.decisions[decision.key] = decision

    def copy(self) -> "Ledger":
        return replace(self, decisions=dict(self.decisions), confirmed=list(self.confirmed))

    def stored(self) -> dict[str, Any]:
        followed = None if self.followed is None else [it.stored() for it in self.followed]
        return {
            "format": FORMAT,
            "decisions": [decision.stored() for decision in self.decisions.values()],
            "running": [wiring.stored() for wiring in self.running],
            "followed": followed,
            "doubt": self.doubt,
            "confirmed": self.confirmed,
            "declined": self.declined,
            "revision": self.revision,
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        if stored["format"] > FORMAT:
            raise ValueError("it is from a newer sidecut")
        followed = stored["followed"] and [Wiring.from_stored(row) for row in stored["followed"]]
        return cls(
            {d.key: d for d in map(Decision.from_stored, stored["decisions"])},
            [Wiring.from_stored(row) for row in stored["running"]],
            followed,
            stored["doubt"],
            stored["confirmed"],
            stored["declined"],
            stored["revision"],
        )

    def _mode(self, wiring: Wiring, newest: Mapping[str, Decision]) -> Mode:
        wanted = wiring.file_mode == "active"
        for mv in wiring.moves:
            decision = newest.get(mv.tag)
            if decision is None:
                return Mode(False, NO_WORD_YET if wanted else "")
            holder = decision.holder
            if holder is None or holder.name != wiring.name or not wiring.same_as(holder):
                by_person = decision.author == "person"
                if decision.author == "file" and not wanted:
                    return Mode(False)
                reason = decision.reason or f"another agent.toml has decided about {mv.tag}"
                return Mode(False, reason, decision.user, unasked=not by_person)
        if self.doubt and wiring.name not in self.confirmed:
            return Mode(False, self.doubt, unasked=True)
        assert decision is not None
        return Mode(True, decision.reason, decision.user)
