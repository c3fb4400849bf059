"""Finding an output's equation from a plant test: delays, orders, rules and parameters.

The model is CARIMA (Clarke, Mohtadi and Tuffs, 1987), with ψ the rules' weighted regressors:

    y = ψ θ + T / (1 − q⁻¹) e

Noise in y's own lags, and drift, would bias plain least squares. So ψ and y first pass through
(1 − q⁻¹) / T, with the T that leaves the least error: the prediction error method. Structure is
chosen by cross-validating that error.
"""

from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from ...common.errors import TooLittleData
from ...common.lags import complete_rows, lagged
from ...fuzzy.criteria import NOVEL
from ...fuzzy.least_squares import path_errors, shrinkage_path
from ...fuzzy.rules import RuleBase
from ..models.narx import Equation
from ..models.plant_model import Identified

MAX_DELAY = 60  # scans
MAX_PARAMETERS = 320  # keeps a training within seconds
SHORTEST_STRETCH = 15  # rows; of fewer, little is left beside the filter's transients
_MAX_ORDER, _MAX_PREMISES = 4, 3
_ROWS_PER_PARAMETER = 10
_POLES = (0.5, 0.7, 0.8, 0.9, 0.95)  # T is any three of these
_DELAY_POLES = (0.4, 0.6, 0.8)  # dead time shows best at high frequencies, unless noise hides it
_RADII = (4.0, 3.0, 2.2)  # of rules, in standard deviations; wide ones extrapolate best
_WORTHWHILE = 0.95  # more rules must bring the squared error below this part of itself
_WORTHWHILE_LAG = 0.97  # the same for one more lag
_AS_GOOD = 1.02  # errors within this factor are equal, and the strongest shrinkage wins
_LINEARITY_WEIGHT = 3.0  # see `_curvatures`


class _Trial(NamedTuple):
    error: float
    equation: Equation
    shrinkage: int


def prefiltered(columns: Array, prefilter: Array) -> Array:
    """Columns through (1 − q⁻¹) / prefilter, without the rows that are not complete.

    Each unbroken stretch is filtered alone, and what depends on its unknown past is taken out.
    """
    order = len(prefilter) - 1
    edges = np.flatnonzero(np.diff(complete_rows(columns), prepend=False, append=False))
    parts = [np.empty((0, columns.shape[1]))]
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if end - start < SHORTEST_STRETCH:
            continue
        changes = np.diff(columns[start:end], axis=0)
        both = np.hstack([np.eye(len(changes), order), changes])
        length = -(-len(changes) // 64) * 64  # even, and quick for the FFT
        # What the FFT wraps around is a transient too.
        spectra = np.fft.rfft(both.T, length) / np.fft.rfft(prefilter, length)
        filtered = np.fft.irfft(spectra)[:, : len(changes)].T
        transients = np.linalg.qr(filtered[:, :order])[0]
        parts.append(filtered[:, order:] - transients @ (transients.T @ filtered[:, order:]))
    return np.vstack(parts)


def design(equation: Equation, table: Array, prefilter: Array) -> tuple[Array, Array]:
    """The filtered ψ and y of a table in plant units."""
    scaled = equation.scaled(table)
    psi = equation.rules.regressors(lagged(scaled, equation.terms))
    filtered = prefiltered(np.hstack([psi, scaled[:, :1]]), prefilter)
    return filtered[:, :-1], filtered[:, -1:]


def identify(table: Array, max_rules: int) -> Identified:
    """The best structure for a table (see `narx`) with NaN for gaps, and its parameters."""
    origin, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    scale[scale <= 1e-12 * abs(origin)] = 1
    scaled = (table - origin) / scale
    nonlinear = max_rules > 1
    prefilter = _poly(0.9, 0.8, 0.7)
    options = [_choose_terms(scaled, _poly(p, p, p), nonlinear=nonlinear) for p in _DELAY_POLES]
    trials = []
    for terms in {terms.tobytes(): terms for terms in options}.values():
        linear = Equation(terms, _cover(scaled, terms, [], 1.0), origin, scale)
        trial = _try(linear, table, prefilter)
        trials.append(_choose_rules(trial, table, prefilter, max_rules) if nonlinear else trial)
    best, prefilter = _choose_prefilter(min(trials, key=_priced), table, prefilter)
    best, prefilter = _choose_order(best, table, prefilter)
    return fit(best.equation, table, prefilter)


def _poly(*poles: float) -> Array:
    return np.asarray(np.poly(poles), float)


def _priced(trial: _Trial) -> float:
    return float(trial.error / _WORTHWHILE_LAG ** len(trial.equation.terms))


def fit(structure: Equation, table: Array, prefilter: Array) -> Identified:
    """The parameters of a given structure."""
    trial = _try(structure, table, prefilter)
    psi, y = design(structure, table, prefilter)
    parameters, _, roots = _path(structure, psi, y, _curvatures(structure, table))
    equation = with_parameters(structure, parameters[trial.shrinkage], table)
    root = roots[trial.shrinkage]
    return Identified(equation, prefilter, root @ root.T, trial.error)


def _path(structure: Equation, psi: Array, y: Array, zeros: Array) -> tuple[Array, Array, Array]:
    """The shrinkage path, with further rows of ψ whose y is 0."""
    y = np.vstack([y, np.zeros((len(zeros), 1))])
    return shrinkage_path(np.vstack([psi, zeros]), y, len(structure.rules))


def _curvatures(structure: Equation, table: Array) -> Array:
    """Rows of ψ that measure the equation's curvature along each input, at steady state.

    A test on two levels says nothing of what lies between them. These rows make it a straight
    line there, and are too few to matter where the data do speak.
    """
    scaled = structure.scaled(table[complete_rows(table)])
    columns = structure.terms[:, 0]
    steady = scaled[:: len(scaled) // 30 + 1, columns]
    rows = []
    for column in range(1, table.shape[1]):
        levels = np.linspace(scaled[:, column].min(), scaled[:, column].max(), 3)[:, None, None]
        low, middle, high = structure.rules.regressors(np.where(columns == column, levels, steady))
        rows.append(_LINEARITY_WEIGHT * (low + high - 2 * middle))
    return np.vstack(rows)


def with_parameters(structure: Equation, parameters: Array, table: Array) -> Equation:
    """With these parameters, and the constant that leaves no mean error on the table."""
    rules = replace(structure.rules, consequents=parameters.reshape(len(structure.rules), -1, 1))
    scaled = structure.scaled(table)
    # The filter hides the level.
    level = np.nanmean(scaled[:, :1] - rules.predict(lagged(scaled, structure.terms)))
    rules.consequents = rules.consequents.copy()
    rules.consequents[:, -1] += level
    return replace(structure, rules=rules)


def _try(structure: Equation, table: Array, prefilter: Array) -> _Trial:
    psi, y = design(structure, table, prefilter)
    if len(y) < 6 * SHORTEST_STRETCH:
        raise TooLittleData("the history has too few unbroken stretches of good values")
    # Long blocks, because neighbouring errors are alike.
    folds = np.arange(len(y)) * 12 // len(y) % 3
    curvatures = _curvatures(structure, table)
    paths = [_path(structure, psi[folds != f], y[folds != f], curvatures)[0] for f in range(3)]
    errors = np.mean([path_errors(psi[folds == f], y[folds == f], paths[f]) for f in range(3)], 0)
    best = int(np.argmax(errors <= _AS_GOOD * errors.min()))
    parameters = np.mean([path[best] for path in paths], axis=0)
    # The floor keeps a model of data without noise from growing on rounding errors.
    return _Trial(float(errors[best]) + 1e-8, with_parameters(structure, parameters, table), best)


def _choose_prefilter(trial: _Trial, table: Array, prefilter: Array) -> tuple[_Trial, Array]:
    """Take the filter that leaves the least error, and fit again, until that changes nothing."""
    options = [_poly(*poles) for poles in combinations_with_replacement(_POLES, 3)]
    for _ in range(4):
        equation = trial.equation
        scaled = equation.scaled(table)
        errors = scaled[:, :1] - equation.rules.predict(lagged(scaled, equation.terms))
        best = min(options, key=lambda option: np.sum(prefiltered(errors, option) ** 2))
        if np.array_equal(best, prefilter):
            break
        trial, prefilter = _try(equation, table, best), best
    return trial, prefilter


def _choose_terms(scaled: Array, prefilter: Array, *, nonlinear: bool) -> Indices:
    """Each input's run of lags, by the least squared error with a price on each lag.

    If `nonlinear`, a gain may vary with the output: one that changes sign is 0 on average.
    """
    inputs = scaled.shape[1] - 1
    rows = complete_rows(scaled)
    longest = np.diff(np.flatnonzero(~np.concatenate([[False], rows, [False]]))).max()
    span = int(min(MAX_DELAY, rows.sum() // _ROWS_PER_PARAMETER, longest // 4)) + 4
    own = lagged(scaled, [(0, 1), (0, 2), (0, 0)])
    lags = lagged(scaled, list(product(range(1, inputs + 1), range(span))))
    extra = [lags * own[:, :1], own[:, :1] ** 2] if nonlinear else []
    filtered = prefiltered(np.hstack([own, lags, *extra]), prefilter)
    gram = filtered.T @ filtered + 1e-9 * np.eye(filtered.shape[1])
    # An information criterion. It is ten times Akaike's, as it picks among hundreds of runs.
    price = max(0.01, 20 / max(len(filtered), 1))

    def loss(runs: list[range]) -> float:
        chosen = [3 + index * span + lag for index, run in enumerate(runs) for lag in run]
        used = [0, 1, *chosen]
        if nonlinear:
            used += [column + inputs * span for column in chosen] + [-1]
        explained = gram[used, 2] @ np.linalg.solve(gram[np.ix_(used, used)], gram[used, 2])
        unexplained = max(gram[2, 2] - explained, 0) + 1e-8 * gram[2, 2]
        return float(np.log(unexplained)) + price * len(chosen)

    options = [range(0), *(range(a, a + n) for a in range(span - 4) for n in (1, 2, 3, 4))]
    runs = [range(0)] * inputs
    for _, index in product(range(3), range(inputs)):
        runs[index] = min(options, key=lambda run: loss([*runs[:index], run, *runs[index + 1 :]]))
    return _terms(2, runs)


def _terms(order: int, runs: list[range]) -> Indices:
    own = [(0, lag) for lag in range(1, order + 1)]
    return np.array(own + [(index + 1, lag) for index, run in enumerate(runs) for lag in run])


def _choose_rules(best: _Trial, table: Array, prefilter: Array, max_rules: int) -> _Trial:
    """Add premises one by one, then narrow the rules, for as long as that helps."""
    structure = best.equation
    scaled, terms = structure.scaled(table), structure.terms
    limit = min(
        max_rules, min(MAX_PARAMETERS, len(table) // _ROWS_PER_PARAMETER) // (len(terms) + 1)
    )

    def attempt(premises: list[int], radius: float) -> _Trial:
        while len(rules := _cover(scaled, terms, premises, radius)) > max(limit, 1):
            radius *= 1.1
        return _try(replace(structure, rules=rules), table, prefilter)

    # The latest value that acts, of the output and of each input.
    candidates, premises = np.unique(terms[:, 0], return_index=True)[1].tolist(), list[int]()
    while candidates and len(premises) < _MAX_PREMISES:
        trials = [attempt([*premises, candidate], _RADII[0]) for candidate in candidates]
        winner = int(np.argmin([trial.error for trial in trials]))
        if trials[winner].error > _WORTHWHILE * best.error:
            break
        best = trials[winner]
        premises.append(candidates.pop(winner))
    for radius in _RADII[1:] if premises else ():
        trial = attempt(premises, radius)
        best = trial if trial.error < _WORTHWHILE * best.error else best
    return best


def _cover(scaled: Array, terms: Indices, premises: list[int], radius: float) -> RuleBase:
    """Criterion F on a batch: the sample that is covered worst founds the next rule."""
    points = lagged(scaled, terms)[:, premises]
    points = points[complete_rows(points)]
    # The outermost samples are too few to found rules on.
    points = np.clip(points, *np.quantile(points, [0.02, 0.98], axis=0)) if premises else points
    centres, distances = [], np.linalg.norm(points, axis=1) + radius
    while distances.max() >= NOVEL * radius:
        centres.append(points[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(points - centres[-1], axis=1))
    shape = (len(centres), len(premises))
    consequents = np.zeros((len(centres), len(terms) + 1, 1))
    indices = np.array(premises, dtype=np.intp)
    return RuleBase(indices, np.reshape(centres, shape), np.full(shape, radius), consequents)


def _choose_order(best: _Trial, table: Array, prefilter: Array) -> tuple[_Trial, Array]:
    """Try one lag more or fewer, of the output or at either end of an input's run."""
    for _ in range(4):
        equation = best.equation
        columns, lags = equation.terms.T
        order = equation.order
        runs = [lags[columns == column] for column in range(1, table.shape[1])]
        spans = [range(run[0], run[-1] + 1) if len(run) else range(0) for run in runs]
        options = [
            _terms(other, spans) for other in (order - 1, order + 1) if 0 < other <= _MAX_ORDER
        ]
        for index, span in enumerate(spans):
            for first, last in ((1, 0), (0, -1), (-1, 0), (0, 1)):
                other = range(span.start + first, span.stop + last)
                if span and other and other.start >= 0:
                    options.append(_terms(order, [*spans[:index], other, *spans[index + 1 :]]))

        trials = [_try(_restructured(equation, terms), table, prefilter) for terms in options]
        winner = min(trials, key=_priced)
        if _priced(winner) >= _priced(best):
            break
        best, prefilter = _choose_prefilter(winner, table, prefilter)
    return best, prefilter


def _restructured(equation: Equation, terms: Indices) -> Equation:
    rules = equation.rules
    columns = equation.terms[rules.premises, 0]
    premises = np.array([np.argmax(terms[:, 0] == column) for column in columns], dtype=np.intp)
    consequents = np.zeros((len(rules), len(terms) + 1, 1))
    rules = replace(rules, premises=premises, consequents=consequents)
    return replace(equation, terms=terms, rules=rules)
