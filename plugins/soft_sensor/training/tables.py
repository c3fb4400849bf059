"""What the user is shown of a training."""

from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array
from .trainer import TrainingOutcome

Row = dict[str, float | str]


def input_table(outcome: TrainingOutcome, names: Sequence[str]) -> list[Row]:
    """Each input's influence, delay and steady-state gain, the most influential first."""
    model = outcome.model
    feature_map = model.tuning.feature_map
    delays = delays_of(outcome.slopes, feature_map.edges)
    gains = outcome.slopes.reshape(-1, len(feature_map.used)).sum(axis=0) / feature_map.scale
    rows: list[Row] = [
        {
            "input": names[feature_map.used[index]],
            "influence %": round(100 * float(model.influence[index]), 1),
            "delay": _duration(delays[index]),
            "gain": float(f"{gains[index]:.3g}"),
        }
        for index in np.argsort(-model.influence)
    ]
    unused: Row = {"influence %": 0.0, "delay": "unused: constant or missing", "gain": 0.0}
    dropped = [name for index, name in enumerate(names) if index not in feature_map.used]
    return rows + [{"input": name, **unused} for name in dropped]


def member_table(outcome: TrainingOutcome) -> list[Row]:
    """Each member's weight, and its error on results that it had not yet seen."""
    model = outcome.model
    errors = model.backtest.estimates - model.backtest.values[:, None]
    rmse = np.sqrt((errors**2).sum(axis=0) / max(len(errors), 1))
    return [
        {
            "model": name,
            "weight %": round(100 * float(model.shares[index]), 1),
            "rmse": float(f"{rmse[index]:.4g}") if len(errors) else "",
            "scale": "logarithmic" if member.target.logarithmic else "linear",
        }
        for index, (name, member) in enumerate(model.ensemble.members.items())
    ]


def delays_of(slopes: Array, edges: Array) -> Array:
    """Seconds after a step in each input until half of its largest effect shows."""
    response = np.abs(slopes.reshape(len(edges) + 1, -1).cumsum(axis=0))
    ends = np.append(0.0, edges)
    delays = np.zeros(response.shape[1])
    for index, column in enumerate(response.T):
        half = column.max() / 2
        block = int(np.argmax(column >= half))
        if block:
            delays[index] = np.interp(
                half, column[block - 1 : block + 1], ends[block - 1 : block + 1]
            )
    return delays


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{0 if unit == 'min' else 1}f}{unit}"
    return f"{seconds:.0f}s"
