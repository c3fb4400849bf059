"""What a plant has without sidecut: the last lab result, or PLS with a bias update."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..sdk import LabResult
from .recorded_plant import fill_forward

Vector = NDArray[np.float64]
BIAS_GAIN = 0.3
"""The share of each new error that goes into the bias."""
_MOST_COMPONENTS = 10
_FOLDS = 5
_FEWEST_RESULTS = 10


def hold_last_lab(times: Vector, labs: Sequence[LabResult]) -> Vector:
    """At each time, the most recently sampled of the results reported by then."""
    arrivals = _arrivals(labs)
    return _staircase(times, [lab.reported_at for lab in arrivals], [x.value for x in arrivals])


def pls_with_bias(times: Vector, inputs: Vector, labs: Sequence[LabResult], start: float) -> Vector:
    """A PLS model of the present inputs, fitted once on the results reported before `start`.

    Its number of components comes from blocked cross-validation. Missing inputs keep their last
    value. All NaN if there are too few results.
    """
    labs = [lab for lab in labs if lab.sampled_at >= times[0] and not lab.censored]
    past = [lab for lab in labs if lab.reported_at < start]
    inputs = inputs.copy()
    for column in inputs.T:
        column[:] = fill_forward(times, column)

    def row(lab: LabResult) -> int:
        return int(np.searchsorted(times, lab.sampled_at, "right")) - 1

    known = inputs[[row(lab) for lab in past]]
    usable = [len(np.unique(column[~np.isnan(column)])) > 1 for column in known.T]
    if len(past) < _FEWEST_RESULTS or not any(usable):
        return np.full(len(times), np.nan)
    inputs = inputs[:, usable]
    inputs = np.where(np.isnan(inputs), np.nanmean(known[:, usable], axis=0), inputs)
    raw = _pls(inputs[[row(lab) for lab in past]], np.array([lab.value for lab in past]), inputs)

    arrivals, bias, biases = _arrivals(labs), 0.0, []
    for lab in arrivals:
        bias += BIAS_GAIN * (lab.value - raw[row(lab)] - bias)
        biases.append(bias)
    return raw + np.nan_to_num(_staircase(times, [lab.reported_at for lab in arrivals], biases))


def _pls(known: Vector, targets: Vector, inputs: Vector) -> Vector:
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.model_selection import cross_val_score

    def error(components: int) -> float:
        scores = cross_val_score(
            PLSRegression(components), known, targets, cv=_FOLDS, scoring="neg_mean_squared_error"
        )
        return float(np.nan_to_num(-scores.mean(), nan=np.inf))

    rank = int(np.linalg.matrix_rank((known - known.mean(axis=0)) / known.std(axis=0)))
    most = min(_MOST_COMPONENTS, rank, len(known) // 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn warns when a fit is already exact.
        model = PLSRegression(min(range(1, most + 1), key=error)).fit(known, targets)
    return np.asarray(model.predict(inputs), dtype=float).ravel()


def _arrivals(labs: Sequence[LabResult]) -> list[LabResult]:
    """In order of reporting, without those that a later sample has overtaken."""
    kept: list[LabResult] = []
    for lab in sorted(labs, key=lambda lab: (lab.reported_at, lab.sampled_at)):
        if not kept or lab.sampled_at > kept[-1].sampled_at:
            kept.append(lab)
    return kept


def _staircase(times: Vector, edges: Sequence[float], levels: Sequence[float]) -> Vector:
    return np.array([np.nan, *levels])[np.searchsorted(edges, times, "right")]
