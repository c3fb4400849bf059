"""One training, from the historian to a stored model version. There is no other path."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.catalogue import find_plugin
from ..config.model import Config, PluginSpec
from ..errors import SidecutError
from ..historian.records import ModelVersion
from ..historian.settings import HistorianSettings
from ..historian.store import Historian
from ..sdk import History, NotReady, Plugin, State, Trained, Window
from ..sdk.loading import describe_error
from ..sdk.storage import pack, unpack
from .load_history import accepted_labs, digest, labs_known_at, load_past


@dataclass(frozen=True)
class Job:
    """Plain data, so that it can be sent to the training process."""

    spec: PluginSpec
    fingerprint: str
    module: str
    tags: tuple[str, ...]
    labs: tuple[str, ...]
    ranges: Mapping[str, tuple[float, float]]
    window: Window
    trigger: str
    now: float
    historian: HistorianSettings
    data_dir: Path
    agent: str
    dask: str | None
    since: float | None = None
    until: float | None = None

    @classmethod
    def of(cls, config: Config, name: str, trigger: str, now: float) -> "Job":
        plugin = config.plugins[name]
        assert plugin.training is not None
        return cls(
            spec=plugin.spec,
            fingerprint=plugin.fingerprint,
            module=plugin.module,
            tags=plugin.tags,
            labs=plugin.labs,
            ranges=plugin.ranges,
            window=plugin.training,
            trigger=trigger,
            now=now,
            historian=config.historian,
            data_dir=config.data_dir,
            agent=config.agent.name,
            dask=config.training.dask,
        )


def fit(
    spec: PluginSpec, history: History, current: State | None, kind: type[Plugin[Any]] | None = None
) -> Trained:
    """Run the plugin's `train` on a new instance. Raises NotReady or SidecutError."""
    try:
        trained = spec.create(kind).train(history, current)
    except NotReady:
        raise
    except BaseException as error:
        raise SidecutError(describe_error(error)) from error
    if not isinstance(trained, Trained):
        raise SidecutError(f"train must return a Trained, not {type(trained).__name__}")
    return trained


def pack_model(trained: Trained) -> bytes:
    try:
        return pack(trained.model)
    except TypeError as error:
        raise SidecutError(f"the model cannot be stored: {error}") from error


def run_job(job: Job, historian: Historian) -> ModelVersion:
    """Train, and store the result whether it is promoted or not. Raises like `fit`."""
    name = job.spec.name
    if find_plugin(job.spec.type_name, job.spec.folder).__module__ != job.module:
        raise SidecutError(
            "the plugin's file has changed since it was loaded; run `sidecut reload`"
        )
    labs = accepted_labs(historian, job.labs)
    since = -math.inf if job.since is None else job.since
    until = job.until or max(job.now, labs_known_at(labs))
    wanted = [lab for lab in labs if lab.sampled_at >= since]
    history = load_past(historian, job.tags, job.ranges, job.window, wanted, until, job.since)

    active = historian.models.active().get(name)
    current = None
    if active is not None and active.fingerprint == job.fingerprint:
        try:
            current = unpack(historian.models.payload(name, active.version))
        except ValueError:
            current = None  # A damaged model must not stand in the way of its replacement.

    if job.dask is None:
        trained = fit(job.spec, history, current)
    else:
        from .cluster import run_on_cluster

        trained = run_on_cluster(job.dask, fit, job.spec, history, current)
    rows = len(history.times)
    version = ModelVersion(
        plugin=name,
        fingerprint=job.fingerprint,
        trained_at=job.now,
        trigger=job.trigger,
        status="active" if trained.promote else "rejected",
        reason=trained.reason,
        scores={key: _plain(score) for key, score in trained.scores.items()},
        tables={
            title: [{heading: _plain(cell) for heading, cell in row.items()} for row in table]
            for title, table in trained.tables.items()
        },
        data={
            "rows": rows,
            "labs": len(history.labs),
            "first": float(history.times[0]) if rows else None,
            "last": float(history.times[-1]) if rows else None,
            "labs_digest": digest(labs),
        },
    )
    return historian.models.add(version, pack_model(trained))


def _plain(cell: float | str) -> float | str | None:
    """JSON has neither NumPy's numbers nor NaN."""
    if isinstance(cell, str | int):
        return cell
    return float(cell) if math.isfinite(cell) else None
