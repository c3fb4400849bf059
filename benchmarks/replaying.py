"""Runs soft sensors through the agent's own replay, beside its baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecut.agent.config.load import build_config
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import as_result
from sidecut.agent.replay.baselines import hold_last_lab, pls_with_bias
from sidecut.agent.replay.engine import replay
from sidecut.agent.sdk import History

Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Replayed:
    """Each array has an entry for each replayed row."""

    times: Vector
    value: Vector
    low: Vector
    high: Vector
    hold: Vector
    pls: Vector
    held: int
    """How many results the agent held as possible blunders, and never accepted."""


def replay_soft_sensor(
    history: History,
    labs: Sequence[tuple[float, float, float]],
    start: float,
    settings: Mapping[str, Any],
) -> Replayed:
    """`labs` are (value, sampled at, reported at). Every column of `history` is an input."""
    tags = list(history.columns)
    plugin = {"name": "soft", "type": "soft_sensor", "inputs": tags, "lab": "y", **settings}
    period = f"{np.median(np.diff(history.times[history.times <= start])):.0f}s"
    table = {"labs": {"y": {}}, "scans": {"plant": {"period": period, "plugins": [plugin]}}}
    config = build_config(table, Path("agent.toml"), replay=True)
    entries = [LabEntry("y", *lab, "file") for lab in labs]
    outcome = replay(config, history, entries, start)
    # The baselines get the same protection from blunders: the results that ended up accepted.
    accepted = [as_result(entry) for entry in outcome.labs["y"] if entry.status == "accepted"]
    value, low, high = (outcome.outputs[f"soft.{name}"] for name in ("value", "low", "high"))
    pls = pls_with_bias(history.times, history.matrix(tags), accepted, start)[outcome.rows]
    hold = hold_last_lab(outcome.times, accepted)
    held = len(outcome.labs["y"]) - len(accepted)
    return Replayed(outcome.times, value, low, high, hold, pls, held)
