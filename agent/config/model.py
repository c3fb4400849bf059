"""A validated agent.toml."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..files.options import FileOptions
from ..historian.settings import HistorianSettings
from ..opcua.settings import ServerSettings
from ..sdk import History, Plugin, Window
from ..sdk.loading import describe_error
from ..sdk.settings import find_names
from ..sdk.stepping import Stepper
from .catalogue import find_plugin
from .problems import suggest
from .tables import (
    AgentSettings,
    CommonPluginSettings,
    LabSettings,
    LabSourceSettings,
    StandbySettings,
    TagSettings,
    TrainingSettings,
)
from .web import WebSettings


@dataclass(frozen=True)
class PluginSpec:
    """How to create a plugin. Plain data, so that it can be sent to a training process."""

    name: str
    type_name: str
    table: Mapping[str, Any]
    period: float
    folder: Path
    units: Mapping[str, str]

    def create(self, kind: type[Plugin[Any]] | None = None) -> Plugin[Any]:
        """A new instance, of `kind` if the class has been looked up already."""
        kind = kind or find_plugin(self.type_name, self.folder)
        settings = kind.settings_class.model_validate(self.table)
        return kind(
            settings, name=self.name, period=self.period, folder=self.folder, units=self.units
        )

    def find_unchanged(self, module: str) -> type[Plugin[Any]]:
        """Its class, which must still be in `module`. Raises ValueError."""
        kind = find_plugin(self.type_name, self.folder)
        if kind.__module__ != module:
            raise ValueError("its file has changed since it was loaded; run `sidecut reload`")
        return kind

    def fingerprint(self, tuning: Collection[str]) -> str:
        """Changes when a stored model or state no longer fits the settings.

        It rests on what the user wrote, so that a new release's defaults do not change it.
        """
        shaping = {key: value for key, value in self.table.items() if key not in tuning}
        text = json.dumps([self.type_name, self.period, shaping], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class PluginConfig:
    """One `[[scans.NAME.plugins]]` table, and what the plugin says about itself."""

    common: CommonPluginSettings
    spec: PluginSpec
    kind: type[Plugin[Any]] | None = field(compare=False)
    """None once the configuration has been sent to another process."""
    scan: str
    tags: tuple[str, ...]
    """All that it reads, `mvs` included."""
    mvs: tuple[str, ...]
    cvs: tuple[str, ...]
    """Of a controller: the tags under `cv`, `cvs` or `bands`, or else all but its mvs."""
    labs: tuple[str, ...]
    outputs: Mapping[str, str] | None
    training: Window | None
    memory: Window
    ranges: Mapping[str, tuple[float, float]]
    fingerprint: str
    tuning: frozenset[str]
    module: str
    """Of its class. That of a file changes with the file's content."""

    @classmethod
    def of(
        cls,
        common: CommonPluginSettings,
        spec: PluginSpec,
        kind: type[Plugin[Any]] | None,
        scan: str,
        ranges: Mapping[str, tuple[float, float]],
    ) -> Self:
        """Asks an instance of the plugin. Raises ValueError, with the cause, if that fails."""
        kind = kind or find_plugin(spec.type_name, spec.folder)
        try:
            stepper = Stepper(spec.create(kind))
            training, memory = stepper.plugin.training(), stepper.plugin.memory()
        except BaseException as error:
            raise ValueError(
                error if type(error) is ValueError else describe_error(error)
            ) from None
        if not isinstance(memory, Window) or not isinstance(training, Window | None):
            raise ValueError("`memory` must return a Window, and `training` a Window or None")
        outputs = stepper.declared
        if outputs is not None and not (
            isinstance(outputs, Mapping)
            and all(isinstance(x, str) for x in chain(*outputs.items()))
        ):
            raise ValueError("`outputs` must return a dict of names and units, or None")
        named = find_names(stepper.plugin.settings)
        cvs = [str(name) for key, name in named if key in ("cv", "cvs", "bands")]
        return cls(
            common=common,
            spec=spec,
            kind=kind,
            scan=scan,
            tags=stepper.tags,
            mvs=stepper.mvs,
            cvs=tuple(cvs or (tag for tag in stepper.tags if tag not in stepper.mvs)),
            labs=stepper.labs,
            outputs=None if outputs is None else {str(k): str(v) for k, v in outputs.items()},
            training=training,
            memory=memory,
            ranges=ranges,
            fingerprint=spec.fingerprint(kind.tuning),
            tuning=frozenset(kind.tuning),
            module=kind.__module__,
        )

    @property
    def name(self) -> str:
        return self.common.name

    @property
    def written(self) -> tuple[str, ...]:
        """The tags that it moves or publishes to."""
        return (*self.mvs, *self.common.publish.values(), *self.common.publish_quality.values())


def within_ranges(history: History, ranges: Mapping[str, tuple[float, float]]) -> History:
    """The history without values outside their tag's range, which imported rows can hold."""
    columns = dict(history.columns)
    for tag in columns.keys() & ranges.keys():
        (low, high), column = ranges[tag], columns[tag]
        columns[tag] = np.where((column >= low) & (column <= high), column, np.nan)
    return History(history.now, history.times, columns, history.labs)


@dataclass(frozen=True)
class ScanConfig:
    """One scan. Two that are equal behave alike, which is how a reload finds the untouched."""

    name: str
    period: float
    watchdog: str | None
    isolate: bool | None
    max_megabytes: float
    plugins: tuple[PluginConfig, ...]
    """In dependency order."""
    tags: Mapping[str, TagSettings]
    """All that it reads from the plant."""
    foreign_outputs: tuple[str, ...]
    """The outputs of other scans that it reads."""

    @property
    def written(self) -> list[str]:
        """The tags that its plugins write, and its watchdog."""
        watchdog = [self.watchdog] if self.watchdog else []
        return [*(tag for plugin in self.plugins for tag in plugin.written), *watchdog]


@dataclass(frozen=True)
class Config:
    path: Path
    agent: AgentSettings
    historian: HistorianSettings
    files: FileOptions
    training: TrainingSettings
    standby: StandbySettings | None
    web: WebSettings | None
    servers: Mapping[str, ServerSettings]
    tags: Mapping[str, TagSettings]
    labs: Mapping[str, LabSettings]
    lab_sources: Mapping[str, LabSourceSettings]
    scans: Mapping[str, ScanConfig]
    urls: Mapping[str, str] = field(default_factory=dict)
    """Of each server. They stay when `servers` is emptied for its passwords."""

    def __post_init__(self) -> None:
        urls = {name: server.url for name, server in self.servers.items() if server}
        object.__setattr__(self, "urls", urls or self.urls)

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def data_dir(self) -> Path:
        return self.agent.data_path(self.folder)

    @property
    def plugins(self) -> dict[str, PluginConfig]:
        return {plugin.name: plugin for scan in self.scans.values() for plugin in scan.plugins}

    def plugin(self, name: str) -> PluginConfig:
        """The plugin that a user named."""
        if name not in self.plugins:
            raise InputError(f"{self.path} has no plugin {name!r}{suggest(name, self.plugins)}")
        return self.plugins[name]

    def lab_name(self, name: str) -> str:
        """The configured spelling of the lab property that a user named."""
        alike = [known for known in self.labs if known.casefold() == name.casefold()]
        if name not in self.labs and len(alike) != 1:
            raise InputError(f"{self.path} has no lab property {name!r}{suggest(name, self.labs)}")
        return name if name in self.labs else alike[0]

    def estimators(self, lab: str) -> list[PluginConfig]:
        """The plugins whose output `value` estimates this property. The first judges results."""
        return [
            plugin
            for plugin in self.plugins.values()
            if plugin.labs == (lab,) and (plugin.outputs is None or "value" in plugin.outputs)
        ]

    def upstream(self, plugin: PluginConfig) -> list[PluginConfig]:
        """The plugin, and all whose outputs reach it directly or through others."""
        plugins, found = self.plugins, [plugin]
        for reader in found:
            for tag in (*reader.tags, *self.needed_to_write(reader)):
                source = None if tag in self.tags else plugins.get(tag.partition(".")[0])
                if source is not None and source not in found:
                    found.append(source)
        return found

    def downstream(self, plugin: PluginConfig) -> list[PluginConfig]:
        """Those that write to the plant and depend on the plugin, itself included."""
        writers = [other for other in self.plugins.values() if other.written]
        return [other for other in writers if plugin in self.upstream(other)]

    def needed_to_write(self, plugin: PluginConfig) -> list[str]:
        """The permits and the separate readbacks of the tags that it moves."""
        tables = [self.tags[mv].write for mv in plugin.mvs if mv in self.tags]
        return [tag for write in tables if write for tag in (write.permit, write.readback) if tag]

    def without_classes(self) -> Self:
        """In a form that can be sent to another process: a class from a user's file cannot."""
        scans = {
            name: replace(scan, plugins=tuple(replace(p, kind=None) for p in scan.plugins))
            for name, scan in self.scans.items()
        }
        return replace(self, scans=scans)

    def unit(self, tag: str) -> str:
        """The unit of a tag or of a plugin's output; empty if it has none."""
        if tag in self.tags:
            return self.tags[tag].unit
        owner, _, output = tag.partition(".")
        plugin = self.plugins.get(owner)
        return (plugin.outputs or {}).get(output, "") if plugin else ""
