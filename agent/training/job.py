"""One training, from the historian to a stored model version. There is no other path."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.model import Config, PluginSpec
from ..decisions.ledger import Plant
from ..decisions.local_copy import LocalCopy
from ..decisions.records import Wiring
from ..errors import SidecutError
from ..historian.records import ModelVersion
from ..historian.settings import HistorianSettings
from ..historian.store import Historian
from ..sdk import History, NotReady, Plugin, State, Trained, Window
from ..sdk.loading import describe_error
from ..sdk.storage import pack, unpack
from .inline import storable
from .load_history import accepted_labs, digest, labs_known_at, load_past
from .promotion import Merits, objection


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
    controllers: tuple[Wiring, ...]
    """Those whose moves depend on the plugin."""
    published: bool
    since: float | None = None
    until: float | None = None

    @classmethod
    def of(cls, config: Config, name: str, trigger: str, now: float) -> "Job":
        plugin = config.plugins[name]
        assert plugin.training is not None
        users = config.downstream(plugin)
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
            controllers=tuple(Wiring.of(config, user) for user in users if user.mvs),
            published=any(user.common.publish for user in users),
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


def run_job(job: Job, historian: Historian) -> ModelVersion:
    """Train, and store the result whether it is promoted or not. Raises like `fit`."""
    name = job.spec.name
    try:
        job.spec.find_unchanged(job.module)
    except ValueError as error:
        raise SidecutError(str(error)) from None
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
    held = _objection(job, trained, active) if trained.promote else ""
    rows = len(history.times)
    version = ModelVersion(
        plugin=name,
        fingerprint=job.fingerprint,
        trained_at=job.now,
        trigger=job.trigger,
        status="active" if trained.promote and not held else "rejected",
        reason=f"held back from a closed loop: {held}" if held else trained.reason,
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
            "dropped": [str(name) for name in trained.dropped],
            "inputs": list(job.tags),
            "held": bool(held),
        },
    )
    return historian.models.add(version, storable(trained.model, pack))


def describe_version(version: ModelVersion) -> str:
    verdict = "promoted" if version.status == "active" else "not promoted"
    reason = f": {version.reason}" if version.reason else ""
    return f"model {version.version} ({version.trigger}) is {verdict}{reason}"


def _objection(job: Job, trained: Trained, active: ModelVersion | None) -> str:
    if active is None or not (job.published or _has_active_controller(job)):
        return ""
    # sidecut 0.1.0 did not store them. With the same settings, the plugin has compared the two.
    dropped = active.data.get("dropped", None if active.fingerprint == job.fingerprint else ())
    inputs = set(active.data.get("inputs", ()))
    if inputs and inputs <= set(job.tags):
        # No input has gone, so one that was added and has no history yet is no loss.
        dropped = [*(dropped or ()), *(set(job.tags) - inputs)]
    scores = {name: _plain(score) for name, score in trained.scores.items()}
    return objection(Merits(scores, trained.dropped), Merits(active.scores, dropped))


def _has_active_controller(job: Job) -> bool:
    """Asked at the end of a training, since a controller can be made active during one."""
    plant = Plant.of_controllers(job.controllers)
    newest = LocalCopy(job.data_dir).read().newest("mode", plant.book)
    for wiring in job.controllers:
        for decision in (newest.get(mv.tag) for mv in wiring.moves):
            holder = wiring if decision is None else decision.holder
            chosen = decision is not None or wiring.file_mode == "active"
            if chosen and holder is not None and holder.type == wiring.type:
                return True
    return False


def _plain(cell: float | str) -> float | str | None:
    """JSON has neither NumPy's numbers nor NaN."""
    if isinstance(cell, str | int):
        return cell
    return float(cell) if math.isfinite(cell) else None
