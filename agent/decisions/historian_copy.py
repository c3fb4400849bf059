"""The decisions in the historian, where a standby and a new data folder find them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .file_rules import INHERITED
from .ledger import Ledger, Plant
from .records import Decision

if TYPE_CHECKING:
    from ..historian.store import Historian

Rows = Mapping[str, Mapping[str, Any]]
_PREFIX = "loop "
# sidecut 0.1.0 kept decisions by the name of a controller or a tag.
_BY_NAME = ("mode:", "configured:", "limits:")


def fetch(historian: "Historian") -> Rows:
    return historian.controls.all(_PREFIX, *_BY_NAME)


def merge(ledger: Ledger, rows: Rows, plant: Plant) -> None:
    """Add what `fetch` gave."""
    stored = _decisions(rows)
    ledger.add(*stored.values())
    if rows and not stored and ledger.followed is None:
        _inherit(ledger, rows, plant)


def missing(ledger: Ledger, rows: Rows) -> list[Decision]:
    """The decisions that the historian lacks."""
    stored = _decisions(rows)
    return [d for k, d in ledger.decisions.items() if k not in stored or d.rank > stored[k].rank]


def share(historian: "Historian", decisions: Iterable[Decision]) -> None:
    """Store the decisions, except where the historian has a newer one."""
    ledger = Ledger({decision.key: decision for decision in decisions})
    historian.controls.update(
        _PREFIX, lambda rows: {d.key: d.stored() for d in missing(ledger, rows)}
    )


def _decisions(rows: Rows) -> dict[str, Decision]:
    return {k: Decision.from_stored(row) for k, row in rows.items() if k.startswith(_PREFIX)}


def _inherit(ledger: Ledger, rows: Rows, plant: Plant) -> None:
    """Takes over what 0.1.0 stored, with the meaning that it had there."""
    chosen: dict[str, str] = {}
    for key, row in rows.items():
        kind, _, name = key.partition(":")
        wiring, loop = plant.controllers.get(name), plant.book.addresses.get(name)
        if kind == "limits" and loop is not None:
            limits = (row["min"], row["max"])
            ledger.add(Decision("limits", loop, INHERITED, "person", limits=limits))
        elif kind == "mode" and wiring is not None:
            edited = rows.get(f"configured:{name}", {}).get("mode") not in (None, wiring.file_mode)
            named = {address.tag for address in (*wiring.moves, *wiring.reads)}
            same = row["loop"][0] == wiring.type and named >= set(row["loop"][1])
            same &= row["loop"][2] == sorted(mv.tag for mv in wiring.moves)
            if not edited and (row["mode"] == "shadow" or same):
                chosen[name] = row["mode"]
        elif kind == "limits" or (kind == "mode" and row["mode"] == "shadow"):
            ledger.doubt = f"the historian holds a decision about {name}, which agent.toml lacks"
    active = {n for n, w in plant.controllers.items() if chosen.get(n, w.file_mode) == "active"}
    taken = {mv.tag for name in active for mv in plant.controllers[name].moves}
    for name, mode in chosen.items():
        wiring = plant.controllers[name]
        holder, reason = (
            wiring if mode == "active" else None,
            f"{name} was set to {mode} by a person",
        )
        for mv in wiring.moves:
            if holder is not None or mv.tag not in taken:
                ledger.add(Decision("mode", mv, INHERITED, "person", "", holder, reason))
