"""Lets history, lab results, models and state follow a name that has changed in agent.toml.

The historian keeps the names of the last configuration. A tag is recognised by its node, and a
plugin by its settings. Nothing identifies a lab property, so a person has to say.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..config.addresses import AddressBook, TagAddress
from ..config.model import Config, PluginConfig
from ..errors import InputError
from ..historian.store import Historian
from ..historian.stores.renaming import Refit, Renames
from ..sdk.storage import pack, unpack

_KEY = "names"
Names = Mapping[str, Any]


def find_renames(historian: Historian, config: Config, told: Mapping[str, str] = {}) -> Renames:
    """What has been renamed, and what a person has `told`. It only reads.

    Raises InputError where it cannot tell.
    """
    known = _known(historian)
    renames = Renames(tags=_renamed_tags(known, config))
    for old, new in told.items():
        _add_told(renames, historian, config, old, new)
    gone = [name for name in known["labs"] if name not in {*config.labs, *renames.labs}]
    gone = [name for name in gone if historian.labs.list(property=name, limit=1)]
    fresh = [name for name in config.labs if name not in {*known["labs"], *renames.labs.values()}]
    if gone and fresh:
        raise InputError(
            f"{config.path}: the lab property {gone[0]} has results and is gone, and {fresh[0]} is "
            f"new. If it was renamed, run `sidecut rename {gone[0]} {fresh[0]}`. If not, keep "
            f"[labs.{gone[0]}] in the file until the agent has run with both"
        )
    # A plugin's settings can name the outputs of another that was renamed too.
    while _add_plugins(renames, known, config):
        pass
    if renames:
        _add_outputs(renames, historian, known["plugins"], config)
    return renames


def carry_over(historian: Historian, config: Config, renames: Renames) -> list[str]:
    """Move what is stored, and note the names in use. Returns a sentence for each rename."""
    names = _names(_known(historian), config, renames)
    forward = _all_names(renames)
    refits = [
        Refit(plugin.name, old, plugin.fingerprint, partial(_convert, _used_by(plugin, forward)))
        for plugin in config.plugins.values()
        if (old := _former_fingerprint(plugin, renames)) != plugin.fingerprint
    ]
    historian.renaming.apply(renames, refits, (_KEY, names))
    told = {old: new for old, new in renames.tags.items() if new in config.tags}
    return [
        f"{old} is now called {new}, and its past has followed"
        for old, new in {**told, **renames.labs, **renames.plugins}.items()
    ]


def note_names(historian: Historian, config: Config) -> None:
    """Call it once nothing is left to carry over."""
    known = _known(historian)
    if (names := _names(known, config, Renames())) != known:
        historian.controls.set(_KEY, names)


def _known(historian: Historian) -> Names:
    if names := historian.controls.all(_KEY).get(_KEY):
        return names
    models = historian.models.active()
    plugins = {name: {"fingerprint": model.fingerprint} for name, model in models.items()}
    return {"tags": [], "labs": [], "plugins": plugins, "in_use": list(plugins)}


def _names(known: Names, config: Config, renames: Renames) -> dict[str, Any]:
    """A tag or plugin that is gone stays known, since it may come back under another name."""
    tags = {row[0]: row for row in known["tags"] if row[0] not in renames.tags}
    tags |= {name: [*TagAddress.of(config, name)] for name, tag in config.tags.items() if tag.node}
    plugins = {name: it for name, it in known["plugins"].items() if name not in renames.plugins}
    for name, plugin in config.plugins.items():
        plugins[name] = {
            "fingerprint": plugin.fingerprint,
            "job": [plugin.common.type, *plugin.labs],
            "outputs": list(plugin.outputs or ()),
        }
    labs, in_use = list(config.labs), [*config.tags, *config.plugins]
    return {"tags": list(tags.values()), "labs": labs, "plugins": plugins, "in_use": in_use}


def _renamed_tags(known: Names, config: Config) -> dict[str, str]:
    book, before = AddressBook.of(config), {row[0]: TagAddress(*row) for row in known["tags"]}
    found: dict[str, str] = {}
    in_use = set(known["in_use"])
    for old, address in before.items():
        names = book.on_node(address)
        fresh = [n for n in names if n not in before or not before[n].same_node(address)]
        if old not in names and len(fresh) == 1 and fresh[0] not in found.values():
            found[old] = fresh[0]
    # A name that lives on, on another node, keeps its past, unless the two have changed places.
    while stuck := [
        old
        for old, new in found.items()
        if (old in config.tags and old not in found.values())
        or (new in before and new not in found and (new in in_use or old not in in_use))
    ]:
        found = {old: new for old, new in found.items() if old not in stuck}
    return found


def _add_told(renames: Renames, historian: Historian, config: Config, old: str, new: str) -> None:
    has_past = historian.models.list(plugin=old, limit=1) or historian.states.load(old)
    recorded = historian.readings.tags()
    scanned = {*config.tags, *(tag for scan in config.scans.values() for tag in scan.tags)}
    kinds = [
        (renames.tags, scanned, old in recorded),
        (renames.labs, config.labs, historian.labs.list(property=old, limit=1)),
        (
            renames.plugins,
            config.plugins,
            has_past or any(t.startswith(f"{old}.") for t in recorded),
        ),
    ]
    if not any(new in configured for _, configured, _ in kinds):
        raise InputError(f"{config.path} has nothing called {new!r}; change the name there first")
    if any(old in configured and new in configured for _, configured, _ in kinds):
        raise InputError(f"{config.path} still has {old!r}; change the name there first")
    chosen = [moves for moves, configured, stored in kinds if new in configured and stored]
    if not chosen:
        raise InputError(f"the historian holds nothing under {old!r} that {new} could take over")
    for moves in chosen:
        moves[old] = new


def _add_plugins(renames: Renames, names: Names, config: Config) -> bool:
    """Those with the same settings, or else the only one of its type for a lab property."""
    known = names["plugins"]
    gone = {n: it for n, it in known.items() if n not in {*config.plugins, *renames.plugins}}
    fresh = [p for n, p in config.plugins.items() if n not in {*known, *renames.plugins.values()}]
    labs = {new: old for old, new in renames.labs.items()}
    jobs = [[p.common.type, *(labs.get(lab, lab) for lab in p.labs)] for p in fresh]
    for plugin in (p for n, p in config.plugins.items() if n not in renames.plugins.values()):
        former, own = _former_fingerprint(plugin, renames), known.get(plugin.name)
        for old, record in gone.items():
            # A name with a past passes only to a plugin that has just given up its own.
            free = own is None or (own["fingerprint"] != former and old in names["in_use"])
            if free and record["fingerprint"] == former:
                renames.plugins[old] = plugin.name
                return True
    for plugin, job in zip(fresh, jobs, strict=True):
        olds = [old for old, record in gone.items() if record.get("job") == job]
        if plugin.labs and len(olds) == 1 == jobs.count(job):
            renames.plugins[olds[0]] = plugin.name
            return True
    return False


def _add_outputs(renames: Renames, historian: Historian, known: Names, config: Config) -> None:
    """An output is a tag, named after its plugin and often after another tag too."""
    recorded, former = historian.readings.tags(), {n: o for o, n in renames.plugins.items()}
    for name, plugin in config.plugins.items():
        old, outputs = former.get(name, name), {}
        record = known.get(old, {})
        if record.get("fingerprint") == _former_fingerprint(plugin, renames):
            outputs = dict(zip(record.get("outputs", ()), plugin.outputs or (), strict=False))
            if any(was != now and was in (plugin.outputs or ()) for was, now in outputs.items()):
                outputs = {}  # Its code lists them in another order now.
        for tag in recorded:
            owner, _, output = tag.partition(".")
            new = f"{name}.{outputs.get(output, output)}"
            if owner == old and output and new != tag and tag not in config.tags:
                renames.tags[tag] = new


def _all_names(renames: Renames) -> dict[str, str]:
    return {
        **renames.labs,
        **renames.tags,
        **{f"{o}.": f"{n}." for o, n in renames.plugins.items()},
    }


def _former_fingerprint(plugin: PluginConfig, renames: Renames) -> str:
    """That of its settings with the old names put back, in formulas too."""
    back = {new: old for old, new in _used_by(plugin, _all_names(renames)).items()}
    if not back:
        return plugin.fingerprint
    longest_first = sorted(back, key=len, reverse=True)
    names = "|".join(
        re.escape(n) + ("" if n.endswith(".") else r"(?![\w.])") for n in longest_first
    )
    pattern = re.compile(rf"(?<![\w.])(?:{names})")

    def undo(item: Any) -> Any:
        if isinstance(item, dict):
            return {undo(key): undo(value) for key, value in item.items()}
        if isinstance(item, list):
            return [undo(value) for value in item]
        return pattern.sub(lambda found: back[found[0]], item) if isinstance(item, str) else item

    table = {key: undo(value) for key, value in plugin.spec.table.items()}
    return replace(plugin.spec, table=table).fingerprint(plugin.tuning)


def _used_by(plugin: PluginConfig, names: Mapping[str, str]) -> dict[str, str]:
    used = {*plugin.tags, *plugin.labs, *(tag.partition(".")[0] + "." for tag in plugin.tags)}
    return {old: new for old, new in names.items() if new in used}


def _convert(names: Mapping[str, str], payload: bytes) -> bytes | None:
    """The model or state with the new names. None if an old one is a key in it: that may be a tag,
    or one of the plugin's own words."""

    def convert(item: Any) -> Any:
        if isinstance(item, dict):
            if item.keys() & names.keys():
                raise ValueError
            return {key: convert(value) for key, value in item.items()}
        if isinstance(item, list):
            return [convert(value) for value in item]
        return names.get(item, item) if isinstance(item, str) else item

    try:
        return pack(convert(unpack(payload)))
    except ValueError:
        return None
