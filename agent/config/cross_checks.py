"""Checks what the tables of agent.toml say about each other, and orders the plugins."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from ..sdk import Controller, Lab, Settings
from ..sdk.settings import find_names
from .catalogue import find_plugin
from .model import PluginConfig, PluginSpec, ScanConfig
from .problems import Problems, suggest
from .tables import (
    GOOD_CODE,
    CommonPluginSettings,
    LabSettings,
    ScanSettings,
    TagSettings,
    WriteSettings,
)


class References:
    """Works on the validated tables, in which an invalid one is None and has been reported."""

    def __init__(
        self, tables: Mapping[str, Any], folder: Path, problems: Problems, *, replay: bool
    ) -> None:
        self._servers: Mapping[str, object] = tables["servers"]
        self._tags: Mapping[str, TagSettings | None] = tables["tags"]
        self._labs: Mapping[str, LabSettings | None] = tables["labs"]
        self._scans: dict[str, ScanSettings] = {n: s for n, s in tables["scans"].items() if s}
        self._folder = folder
        self._problems = problems
        # Without a server, tags are the columns of a history file and need no tables.
        self._live = not replay and (
            bool(self._servers) or any(tag and tag.server for tag in self._tags.values())
        )
        self._plugins: dict[str, PluginConfig | None] = {}
        self._settings: dict[str, Settings] = {}

    def link_scans(self) -> dict[str, ScanConfig]:
        """The scans, complete only if no problem was noted."""
        for name, scan in self._scans.items():
            for number, table in enumerate(scan.plugins, 1):
                self._add_plugin(name, number, table)
        self._check_tags()
        self._check_labs()
        plugins = [plugin for plugin in self._plugins.values() if plugin]
        for plugin in plugins:
            self._check_plugin(plugin)
        self._check_writers(plugins)
        for name, scan in self._scans.items():
            for tag in scan.record:
                self._check_readable(f"scans.{name}.record", tag)
            if scan.watchdog is not None:
                self._check_watchdog(f"scans.{name}.watchdog", scan.watchdog)
        ordered = self._in_order(plugins)
        return {} if self._problems else {n: self._link(n, ordered) for n in self._scans}

    def _add_plugin(self, scan: str, number: int, table: dict[str, Any]) -> None:
        name = table.get("name")
        key = _key(scan, name if isinstance(name, str) else str(number))
        if isinstance(name, str):
            if name in self._plugins:
                self._problems.add(f"{key}.name", "another plugin has this name")
                return
            self._plugins[name] = None
        shared = {k: value for k, value in table.items() if k in CommonPluginSettings.model_fields}
        own = {k: value for k, value in table.items() if k not in shared}
        common = self._problems.validate(CommonPluginSettings, shared, key)
        if common is None:
            return
        try:
            kind = find_plugin(common.type, self._folder)
        except ValueError as error:
            self._problems.add(f"{key}.type", str(error))
            return
        settings = self._problems.validate(kind.settings_class, own, key, [*common.__dict__])
        if settings is None:
            return
        self._settings[common.name] = settings
        units: dict[str, str] = {}
        names = list(find_names(settings))
        for _, used in names:
            described = (self._labs if isinstance(used, Lab) else self._tags).get(used)
            if described and described.unit:
                units[str(used)] = described.unit
            elif source := self._plugins.get(self._owner(used) or ""):
                units[str(used)] = (source.outputs or {}).get(used.partition(".")[2], "")
        spec = PluginSpec(
            common.name, common.type, own, self._scans[scan].period, self._folder, units
        )
        ranges = {str(n): tag.range for _, n in names if (tag := self._tags.get(n)) and tag.range}
        try:
            self._plugins[common.name] = PluginConfig.of(common, spec, kind, scan, ranges)
        except ValueError as error:
            self._problems.add(key, str(error))

    def _check_tags(self) -> None:
        written_nodes: dict[tuple[str | None, str | None], str] = {}
        for name, tag in self._tags.items():
            key = f"tags.{name}"
            if "." in name and name.partition(".")[0] in self._plugins:
                self._problems.add(key, "this name belongs to the outputs of a plugin")
            if tag is None:
                continue
            if self._live:
                for required in ("server", "node"):
                    if getattr(tag, required) is None:
                        self._problems.add(f"{key}.{required}", "this key is required")
                if tag.server is not None:
                    self._check_known(f"{key}.server", "server", tag.server, self._servers)
            if tag.write is None:
                continue
            if tag.node and written_nodes.setdefault((tag.server, tag.node), name) != name:
                twin = written_nodes[tag.server, tag.node]
                self._problems.add(f"{key}.node", f"the tag {twin!r} already writes this node")
            if tag.write.permit == name:
                self._problems.add(f"{key}.write.permit", "a tag cannot be its own permit")
            elif tag.write.permit is not None:
                self._check_readable(f"{key}.write.permit", tag.write.permit)
            if tag.write.readback is not None and self._live:
                self._check_known(f"{key}.write.readback", "tag", tag.write.readback, self._tags)

    def _check_labs(self) -> None:
        for name, lab in self._labs.items():
            if lab and lab.tags and self._live:
                for role in ("value", "sampled_at", "id"):
                    if (tag := getattr(lab.tags, role)) is not None:
                        self._check_known(f"labs.{name}.tags.{role}", "tag", tag, self._tags)

    def _check_plugin(self, plugin: PluginConfig) -> None:
        key, common = _key(plugin.scan, plugin.name), plugin.common
        for field, name in find_names(self._settings[plugin.name]):
            if isinstance(name, Lab):
                self._check_known(f"{key}.{field}", "lab property", name, self._labs)
            elif name in plugin.mvs:
                self._check_writable(f"{key}.{field}", name)
            else:
                self._check_readable(f"{key}.{field}", name)
        if plugin.mvs and not (plugin.kind and issubclass(plugin.kind, Controller)):
            self._problems.add(f"{key}.type", "only a Controller can have a setting of type Mv")
        if not plugin.mvs and "mode" in common.model_fields_set:
            self._problems.add(f"{key}.mode", "only a controller that moves a tag has a mode")
        if common.retrain_every and plugin.training is None:
            self._problems.add(f"{key}.retrain_every", f"{common.type} has nothing to train")
        for field in ("publish", "publish_quality"):
            for output, tag in getattr(common, field).items():
                place = f"{key}.{field}.{output}"
                if plugin.outputs is not None:
                    self._check_known(place, "output", output, plugin.outputs)
                write = self._check_writable(place, tag)
                if field == "publish_quality" and write and not _spans(write, 0, GOOD_CODE):
                    self._problems.add(
                        place, f"the write table of {tag!r} must allow any step in 0 to {GOOD_CODE}"
                    )

    def _check_writers(self, plugins: list[PluginConfig]) -> None:
        """One tag, one writer. Controllers of one scan may share it while at most one is active."""
        writers: dict[str, list[tuple[str, PluginConfig | None]]] = defaultdict(list)
        for name, scan in self._scans.items():
            if scan.watchdog is not None:
                writers[scan.watchdog].append((f"scans.{name}.watchdog", None))
        for plugin in plugins:
            for index, tag in enumerate(plugin.written):
                mover = plugin if index < len(plugin.mvs) else None
                writers[tag].append((_key(plugin.scan, plugin.name), mover))
        for tag, claims in writers.items():
            movers = [plugin for _, plugin in claims if plugin]
            if len(claims) > 1 and (len(movers) < len(claims) or len({p.scan for p in movers}) > 1):
                self._problems.add(claims[1][0], f"{tag!r} is already written by {claims[0][0]}")
            elif len(active := [p for p in movers if p.common.mode == "active"]) > 1:
                self._problems.add(
                    f"{_key(active[1].scan, active[1].name)}.mode",
                    f"{active[0].name} is active on {tag!r} too; put one of them in shadow",
                )

    def _check_watchdog(self, key: str, tag: str) -> None:
        write = self._check_writable(key, tag)
        if write and (write.max - write.min < 1 or not _spans(write, write.min, write.max)):
            self._problems.add(
                key, f"the counter rolls over: {tag!r} needs max − min of 1 or more and no max_move"
            )

    def _check_known(self, key: str, what: str, name: str, known: Mapping[str, object]) -> None:
        if name not in known:
            self._problems.add(key, f"unknown {what} {str(name)!r}{suggest(name, known)}")

    def _check_readable(self, key: str, tag: str) -> None:
        owner = self._owner(tag)
        if tag in self._tags or (owner is None and not self._live):
            return
        plugin = self._plugins[owner] if owner else None
        if owner and (plugin is None or plugin.outputs is None):
            return
        outputs = {
            f"{other.name}.{output}": None
            for other in ([plugin] if plugin else self._plugins.values())
            if other
            for output in other.outputs or ["value"]
        }
        self._check_known(key, "tag", tag, outputs if plugin else {**self._tags, **outputs})

    def _check_writable(self, key: str, name: str) -> WriteSettings | None:
        tag = self._tags.get(name)
        if self._owner(name):
            self._problems.add(key, f"{str(name)!r} is a plugin's output and cannot be written")
        elif self._live:
            self._check_known(key, "tag", name, self._tags)
            if tag and tag.write is None:
                self._problems.add(
                    key,
                    f"{str(name)!r} may not be written; allow it with "
                    f"write = {{ min = ..., max = ... }} in [tags.{name}]",
                )
        return tag.write if tag else None

    def _owner(self, tag: str) -> str | None:
        owner, dot, _ = tag.partition(".")
        return owner if dot and owner in self._plugins else None

    def _needed_to_write(self, names: Iterable[str]) -> list[str]:
        """The readback and the permit of each of these tags."""
        needed = []
        for name in names:
            tag = self._tags.get(name)
            write = tag.write if tag else None
            needed.append(write.readback if write and write.readback else name)
            if write and write.permit:
                needed.append(write.permit)
        return needed

    def _in_order(self, plugins: list[PluginConfig]) -> list[PluginConfig]:
        sorter: TopologicalSorter[str] = TopologicalSorter()
        for plugin in plugins:
            sorter.add(plugin.name)
        for plugin in plugins:
            reads = (*plugin.tags, *self._needed_to_write(plugin.mvs))
            sorter.add(plugin.name, *filter(None, map(self._owner, reads)))
        try:
            return [found for name in sorter.static_order() if (found := self._plugins[name])]
        except CycleError as error:
            cycle = error.args[1]
            scan = next(plugin.scan for plugin in plugins if plugin.name == cycle[0])
            self._problems.add(
                _key(scan, cycle[0]), f"plugins feed each other in a cycle: {' -> '.join(cycle)}"
            )
            return []

    def _link(self, name: str, ordered: list[PluginConfig]) -> ScanConfig:
        scan = self._scans[name]
        plugins = tuple(plugin for plugin in ordered if plugin.scan == name)
        written = [tag for plugin in plugins for tag in plugin.written]
        written += [scan.watchdog] if scan.watchdog else []
        used = [tag for plugin in plugins for tag in plugin.tags]
        used += [*scan.record, *written, *self._needed_to_write(written)]
        own = {plugin.name for plugin in plugins}
        return ScanConfig(
            name=name,
            period=scan.period,
            watchdog=scan.watchdog,
            isolate=scan.isolate,
            max_megabytes=scan.max_megabytes,
            plugins=plugins,
            tags={t: self._tags.get(t) or TagSettings() for t in used if not self._owner(t)},
            foreign_outputs=tuple({t: None for t in used if self._owner(t) not in {None, *own}}),
        )


def _key(scan: str, plugin: str) -> str:
    return f"scans.{scan}.plugins[{plugin}]"


def _spans(write: WriteSettings, low: float, high: float) -> bool:
    """Whether the table allows a step from `low` to `high` and back."""
    return write.min <= low and write.max >= high and (write.max_move or high - low) >= high - low
