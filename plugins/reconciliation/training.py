"""Training a reconciliation model, and judging it on rows that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..common.arrays import Array
from ..common.errors import TooLittleData
from .data import series
from .data.rows import FEWEST_ROWS, TrainingRows
from .data.series import Windows
from .model import Architecture, ReconciliationModel, Scaling, build_network
from .online.alarm_limits import calibrate
from .recurrent.network import OneStepPredictor, Weights, predictions
from .recurrent.train import SETTLING_ROWS, FromMeasurements, FromReferences
from .state_space.imm_ekf import ImmEkf
from .state_space.train import ByLikelihood

MOST_ROWS = 6000
_HELD_OUT = 0.15


@dataclass(frozen=True)
class TrainingResult:
    """A model, and how it did on the newest rows before it had learned them."""

    model: ReconciliationModel
    better: bool
    """No worse than the current model, if there is one."""
    reason: str
    scores: dict[str, float]
    table: list[dict[str, float | str]]
    unreferenced: list[str]


def train(
    architecture: Architecture,
    rows: TrainingRows,
    names: Sequence[str],
    current: ReconciliationModel | None = None,
    seed: int = 0,
) -> TrainingResult:
    """Fit a network to rows in engineering units; `names` are the measurements' and inputs'.

    The network first learns without the newest rows, and is compared with `current` on those.
    Then it goes on to learn them too. Equal arguments give an equal result.
    """
    rows = rows.cleaned(names)
    parts = series.stretches(rows.measured, rows.inputs)
    usable = np.array([row for part in parts for row in part[SETTLING_ROWS:]], np.int64)
    if len(usable) < FEWEST_ROWS - SETTLING_ROWS:
        raise TooLittleData(
            f"training needs {FEWEST_ROWS} rows in which all tags were recorded together, in "
            f"stretches of over {SETTLING_ROWS} rows with no gap over {series.LONGEST_GAP} rows"
        )
    scaling = rows.scaling()
    scaled, network = rows.scaled(scaling), build_network(architecture, scaling)
    everything = range(len(rows.measured))
    split = int(usable[int(len(usable) * (1 - _HELD_OUT))])
    held_out = Windows.tile(parts, everything[split:], 200, SETTLING_ROWS, np.zeros(1))
    errors = partial(_errors_of, network, scaling, rows)
    plain = _filter_errors(rows, split, held_out)

    def score(each: Array) -> float:
        """The geometric mean of the errors, each over its exponential filter's."""
        judged = scaling.modelled & (plain > 0)
        ratios = np.maximum(each[judged] / plain[judged], 1e-3)
        return float(np.exp(np.log(ratios).mean())) if judged.any() else 1.0

    random = np.random.default_rng(seed)
    method: ByLikelihood | FromReferences | FromMeasurements
    if isinstance(network, ImmEkf):
        method = ByLikelihood(network, scaled, parts, random)
    else:
        kind = FromReferences if np.isfinite(scaled.reference).any() else FromMeasurements
        method = kind(network, scaled, parts, random)
    candidate = method.fit(everything[:split], lambda w: score(errors(held_out, w)))
    own = errors(held_out, candidate)
    scores = {"error_ratio": score(own)}
    reason = f"its held-out prediction error is {score(own):.2f} of an exponential filter's"
    better = True
    if current is not None:
        active = build_network(current.architecture, current.scaling)
        former = score(_errors_of(active, current.scaling, rows, held_out, current.weights))
        scores["active_error_ratio"], better = former, score(own) <= former
        reason += f", and the active model's {former:.2f}"

    windows = Windows.tile(parts, everything, 250, SETTLING_ROWS, np.zeros(1))
    finished = [candidate, method.finish(candidate, everything)] if better else [candidate]
    weights = min(finished, key=lambda w: score(errors(windows, w)))
    noise = np.array([series.noise_variance(column) for column in scaled.measured.T])
    reference = windows.take(scaled.reference)
    limits = calibrate(network, weights, windows, scaled.batch(windows), reference, noise)
    stuck_after = np.array([series.stuck_after(c) for c in rows.measured.T[scaling.modelled]])
    referenced = [bool(np.isfinite(column).any()) for column in rows.reference.T]
    table: list[dict[str, float | str]] = [
        {"tag": name, "learned from": "nothing: constant, passed through"}
        for name in names[: len(referenced)]
    ]
    for index, tag in enumerate(np.flatnonzero(scaling.modelled)):
        table[tag] |= {
            "learned from": "reference" if referenced[tag] else "measurement",
            "noise": float(np.sqrt(noise[index]) * scaling.unit[index]),
            "prediction error": float(own[tag]),
            "exponential filter": float(plain[tag]),
            "bias check": "yes" if limits.coupling[:, index].any() else "no",
        }
    headings = table[int(scaling.modelled.argmax())]
    table = [{heading: row.get(heading, "") for heading in headings} for row in table]
    unreferenced = [name for name, has in zip(names, referenced, strict=False) if not has]
    model = ReconciliationModel(architecture, scaling, weights, limits, stuck_after)
    return TrainingResult(model, better, reason, scores, table, unreferenced)


def _errors(predicted: Array, rows: TrainingRows, windows: Windows) -> Array:
    """The RMS of each tag's scored predictions, against its reference if that is known there."""
    scored = windows.scored_rows()
    precise = np.isfinite(rows.reference[scored]).sum(0) >= 20
    return series.rms(predicted - np.where(precise, rows.reference[scored], rows.measured[scored]))


def _errors_of(
    network: OneStepPredictor, scaling: Scaling, rows: TrainingRows, windows: Windows, w: Weights
) -> Array:
    scaled = rows.scaled(scaling)
    predicted = predictions(network, w, scaled.batch(windows))
    # A tag that the model passes through is predicted by its last value.
    errors = _errors(series.forward_filled(rows.measured)[windows.scored_rows() - 1], rows, windows)
    errors[scaling.modelled] = scaling.unit * _errors(windows.gather(predicted), scaled, windows)
    return errors


def _filter_errors(rows: TrainingRows, split: int, windows: Windows) -> Array:
    """The errors of the exponential filters that did best before row `split`."""
    table = series.forward_filled(rows.measured)
    for column in table.T:
        gain = series.best_filter(column[:split])[0]
        column[:] = column[0] + series.smoothed(column - column[0], gain)
    return _errors(table[windows.scored_rows() - 1], rows, windows)
