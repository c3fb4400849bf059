"""What putting an agent.toml to use does to the decisions. It does no I/O.

The file is one more voice, and it speaks only where it has changed. A `mode = "active"` that has
stood there all along therefore undoes nothing that was decided since.
"""

from collections.abc import Mapping
from dataclasses import replace

from ..config.addresses import AddressBook, TagAddress
from .ledger import Ledger, Plant
from .records import Author, Decision, Wiring

# Stamps that any real decision outranks, even one that only turns up later.
_FIRST_ACTIVE, _FIRST_SHADOW = 1, 10**6
INHERITED = 2 * 10**6
"""The stamp of what sidecut 0.1.0 had stored, until a file has been followed."""

_NEW_FOLDER = "this data folder is new and the historian is not, as after a restore"
_SET_IN_FILE = "an agent.toml had this loop in shadow, and no active agent has seen that change"
_REPOINTED = "{} names another node than when it was made active"
# Microseconds by which a file's time can lag behind the clock.
_FILE_TIME_SLACK = 20_000


def follow_shadow_edits(ledger: Ledger, plant: Plant) -> None:
    """The part of `follow_file` that is safe without the historian, and on a standby."""
    were_active = {it.name for it in ledger.followed or () if it.file_mode == "active"}
    for decision in ledger.newest("mode", plant.book).values():
        now = decision.holder and plant.controllers.get(decision.holder.name)
        if now and now.name in were_active and _edited_to_shadow(decision, now):
            _shadow(ledger, decision.loop, "file", _SET_IN_FILE)


def follow_renames(ledger: Ledger, plant: Plant, told: Mapping[str, str]) -> None:
    """A person says that a tag on another node is the same loop, so its restrictions go along."""
    loops = [mv for wiring in ledger.followed or () for mv in wiring.moves]
    loops = [*(decision.loop for decision in ledger.decisions.values()), *loops]
    for old, address in {loop.tag: loop for loop in loops if loop.tag in told}.items():
        new = plant.book.addresses.get(told[old])
        if new is None or new.same_node(address):
            continue
        for subject in ("mode", "limits"):
            last = ledger.newest(subject, AddressBook([address])).get(old)
            if last and last.holder:
                _shadow(ledger, new, "agent", _REPOINTED.format(new.tag))
            elif last:
                ledger.add(replace(last, loop=new, stamp=ledger.next_stamp()))


def follow_file(ledger: Ledger, plant: Plant, edited_at: float) -> list[str]:
    """Call it only with the historian's decisions merged in. `edited_at` is the file's time.

    Returns a sentence for each edit that would make a second controller active on a loop.
    """
    _resolve_doubt(ledger, plant)
    rules = _Rules(ledger, plant, edited_at)
    rules.apply()
    ledger.followed, ledger.declined = list(plant.controllers.values()), {}
    return rules.conflicts


def _resolve_doubt(ledger: Ledger, plant: Plant) -> None:
    """Where the last decision may be missing, no earlier "active" counts."""
    decided = [d for d in ledger.decisions.values() if d.subject == "mode"]
    doubt = ledger.doubt
    if ledger.followed is None and not doubt:
        active = {d.holder.name for d in decided if d.holder and d.stamp != INHERITED}
        doubt = _NEW_FOLDER if active - set(ledger.confirmed) else ""
    if doubt:
        reason = f"it cannot tell what was last decided: {doubt}"
        newest = ledger.newest("mode", plant.book)
        wanted = [w for w in plant.controllers.values() if w.file_mode == "active"]
        held = {tag for tag, decision in newest.items() if decision.holder}
        loops = [mv for wiring in wanted for mv in wiring.moves if mv.tag not in held]
        loops += [d.loop for d in decided if d.holder and d.holder.name not in ledger.confirmed]
        for loop in loops:
            _shadow(ledger, loop, "agent", reason)
    ledger.doubt, ledger.confirmed = "", []


def _edited_to_shadow(decision: Decision, now: Wiring) -> bool:
    """The file said active when the loop was given to this controller, and says shadow now."""
    assert decision.holder is not None
    return now.file_mode == "shadow" and decision.holder.file_mode == "active"


def _shadow(ledger: Ledger, loop: TagAddress, author: Author, reason: str) -> None:
    ledger.add(Decision("mode", loop, ledger.next_stamp(), author, reason=reason))


class _Rules:
    def __init__(self, ledger: Ledger, plant: Plant, edited_at: float) -> None:
        self.conflicts: list[str] = []
        self._ledger, self._plant, self._edited_at = ledger, plant, edited_at
        self._newest = ledger.newest("mode", plant.book)
        followed = ledger.followed or []
        self._before = {wiring.name: wiring for wiring in followed}
        self._were_on: Mapping[str, list[Wiring]] = plant.book.assign(
            (mv, wiring) for wiring in followed for mv in wiring.moves
        )
        self._given: dict[str, str] = {}
        """The loops that have been given to a controller, by tag."""

    def apply(self) -> None:
        controllers = self._plant.controllers.values()
        # Those that hold a loop come first, so that an edit cannot take it from a person's choice.
        waiting = [wiring for wiring in controllers if not self._carry_on(wiring)]
        for wiring in waiting:
            if wiring.file_mode == "active":
                self._claim(wiring)
        book, ledger = self._plant.book, self._ledger
        # A loop whose controller has left it is in shadow, also for one that comes back later.
        given = {book.addresses[tag].key for tag in self._given}
        for decision in list(ledger.decisions.values()):
            if decision.holder is not None and decision.loop.key not in given:
                if any(tag in self._given for tag in book.on_node(decision.loop)):
                    ledger.add(Decision("mode", decision.loop, decision.stamp, "void"))
                else:
                    _shadow(ledger, decision.loop, "file", _SET_IN_FILE)
        decided = ledger.newest("mode", book)
        for mv in (mv for wiring in controllers for mv in wiring.moves if mv.tag not in decided):
            ledger.add(Decision("mode", mv, _FIRST_SHADOW, "file", reason=_SET_IN_FILE))

    def _carry_on(self, wiring: Wiring) -> bool:
        """Settles one that was active, under whatever name. False leaves it to `_claim`."""
        held = [d for mv in wiring.moves if (d := self._held_by(wiring, mv.tag))]
        holder = held[0].holder if held else None
        whole = holder is not None and len(held) == len(wiring.moves) and wiring.same_as(holder)
        holders = [d.holder for d in self._ledger.decisions.values() if d.holder]
        before = [it for it in self._before.values() if it.file_mode == "active"]
        others = self._plant.controllers.keys() - {wiring.name}
        was_active = [it for it in (*holders, *before) if it is holder or it.name not in others]
        if not whole and (tag := next(filter(None, map(wiring.repointed, was_active)), "")):
            self._stop(wiring, "agent", _REPOINTED.format(tag))
        elif holder is None or _edited_to_shadow(held[0], wiring):
            return False
        elif self._before.get(wiring.name) == wiring and not wiring.guarded_as(holder):
            self._stop(wiring, "agent", "the other agent ran it with other tags, limits or checks")
        elif whole and not self._reads_another_plugin(wiring, holder):
            self._give(wiring, held[0])
        elif wiring.file_mode == "shadow":
            self._stop(
                wiring, "agent", "its type or its tags have changed since it was made active"
            )
        else:
            return False
        return True

    def _held_by(self, wiring: Wiring, tag: str) -> Decision | None:
        """The loop's decision, if it names this controller or the one that it was renamed from."""
        decision = self._newest.get(tag)
        if decision is None or decision.holder is None:
            return None
        holder = decision.holder
        # A rename keeps the settings, and gives them to a name that did not have them before.
        had_them = {it.name for it in self._before.values() if it.fingerprint == holder.fingerprint}
        alike = [
            other.name
            for other in self._plant.controllers.values()
            if other.fingerprint == holder.fingerprint
            and other.name not in had_them - {holder.name}
        ]
        heir = alike[0] if len(alike) == 1 else holder.name
        return decision if heir == wiring.name else None

    def _reads_another_plugin(self, wiring: Wiring, holder: Wiring) -> bool:
        """It takes the same output from another plugin, while the first is still there."""
        return any(
            now.tag != then.tag
            and not then.server
            and then.tag.partition(".")[0] in self._plant.plugins
            for now, then in zip(wiring.reads, holder.reads, strict=True)
        )

    def _claim(self, wiring: Wiring) -> None:
        """Makes a controller active in the file's name, if every one of its loops is free."""
        if not self._edited_after(self._ledger.declined.get(wiring.name, 0)):
            return
        for mv in wiring.moves:
            if mv.tag in self._given and self._is_news(wiring, mv.tag):
                self.conflicts.append(
                    f"{wiring.name} cannot be active: {self._given[mv.tag]} is active on "
                    f"{mv.tag}; put it in shadow first"
                )
        if all(mv.tag not in self._given and self._is_free(wiring, mv.tag) for mv in wiring.moves):
            self._give(wiring, None)

    def _is_free(self, wiring: Wiring, tag: str) -> bool:
        decision = self._newest.get(tag)
        if decision is None or self._held_by(wiring, tag):
            return True
        if decision.holder is not None or decision.author == "file":
            return self._is_news(wiring, tag)
        # Shadow by a person, or for a doubt, yields only to a later edit from shadow to active.
        before = self._were_on.get(tag, [])
        all_shadow = bool(before) and all(it.file_mode == "shadow" for it in before)
        return all_shadow and self._edited_after(decision.stamp)

    def _edited_after(self, stamp: int) -> bool:
        return self._edited_at * 1e6 >= stamp - _FILE_TIME_SLACK

    def _is_news(self, wiring: Wiring, tag: str) -> bool:
        """Whether the last file did not call it active on this loop, under any name."""
        holder = decision.holder if (decision := self._newest.get(tag)) else None
        said = [
            it.name
            for it in self._were_on.get(tag, [])
            if it.file_mode == "active"
            and (it.name == wiring.name or it.name not in self._plant.controllers)
        ]
        took_over = holder is not None and holder.name in said
        return self._ledger.followed is not None and (not said or took_over)

    def _give(self, wiring: Wiring, held: Decision | None) -> None:
        """`held` is the decision that carries on, or None for one in the file's name."""
        for mv in wiring.moves:
            self._given[mv.tag] = wiring.name
            last = self._newest.get(mv.tag)
            if last and (last.holder, last.loop) == (wiring, mv) and last.stamp != INHERITED:
                continue
            # Just above the last one: a shadow that is still on its way must outrank it.
            stamp = _FIRST_ACTIVE if last is None else last.stamp + 1
            decision = held or Decision("mode", mv, stamp, "file")
            self._ledger.add(replace(decision, loop=mv, stamp=stamp, holder=wiring))

    def _stop(self, wiring: Wiring, author: Author, reason: str) -> None:
        for mv in wiring.moves:
            decision = self._newest.get(mv.tag)
            replaceable = decision is None or (decision.author, decision.holder) == ("file", None)
            if replaceable or self._held_by(wiring, mv.tag):
                _shadow(self._ledger, mv, author, reason)
