"""Identified models, one Takagi-Sugeno equation for each output, and prediction with them.

A table has one row a scan: an output, then all inputs as they acted since the row before.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from ...common.lags import lagged
from ...fuzzy.rules import RuleBase
from ..mpc.move_qp import Prediction
from ..mpc.tuning import DRIFT
from .kalman import kalman_update

_SLOWEST_POLE = 0.99  # a slower equation is taken for an integrator
_TRANSIENT = 40.0  # the variance of one-scan disturbances, over that of the lasting one's steps
_LEVEL_SHARE = 0.95  # the share that is assumed until the data say that it is less
_SHARE_STEP = 0.03  # the deviation of the share's change in one scan
_SHARE_MEMORY = 0.995  # takes the share back to its usual value in some 200 scans
_MAX_LEVEL = 4.0  # standard deviations of the test; the rules know nothing further out
_LEAST_LEAK = 0.3  # of the usual one; keeps the filter's gain up near an integrator


class ObserverTuning(NamedTuple):
    noise: float  # the deviation of the disturbance's steps over the measurement noise's
    leak: float  # A(1): 1 − the sum of the slopes by the output's own past, as it usually is
    share: float = 0.0  # the usual part of a disturbance that is a level
    share_noise: float = 0.0


@dataclass(frozen=True)
class Equation:
    """An output as a function of its own past and of the inputs. With one rule it is linear."""

    terms: Indices
    """(column, lag) of each regressor, the output's own lags 1, 2, … first."""
    rules: RuleBase
    """On the table scaled as (value − origin) / scale."""
    origin: Array
    scale: Array

    @property
    def order(self) -> int:
        return int(np.sum(self.terms[:, 0] == 0))

    @property
    def depth(self) -> int:
        return int(self.terms[:, 1].max())

    def scaled(self, table: Array) -> Array:
        return np.asarray((table - self.origin) / self.scale)

    def delayed(self, scans: int, mvs: int) -> "Equation":
        """The same equation with the first `mvs` inputs acting so many scans later."""
        terms = self.terms.copy()
        terms[(terms[:, 0] >= 1) & (terms[:, 0] <= mvs), 1] += scans
        return replace(self, terms=terms)

    def run(self, tables: Array, first: int, offset: Array | float = 0.0) -> Array:
        """Fill in the output of scaled tables (..., rows, columns) from row `first` on."""
        for row in range(first, tables.shape[-2]):
            x = lagged(tables[..., : row + 1, :], self.terms, row)[..., 0, :]
            tables[..., row, 0] = self.rules.predict(x)[..., 0] + offset
        return tables[..., first:, 0]

    def denominator(self, x: Array) -> Array:
        """1, a₁, a₂, … of the mean linearisation at regressors x, with its poles made stable."""
        slopes = self.rules.linearise(x)[1][:, : self.order, 0].mean(axis=0)
        poles = np.roots(np.append(1, -slopes))
        radii = np.maximum(abs(poles), 1e-9)
        return np.atleast_1d(np.real(np.poly(poles / radii * np.minimum(radii, _SLOWEST_POLE))))

    def observer_tuning(self, x: Array, horizon: int, speed: float, error: float) -> ObserverTuning:
        """From the mean linearisation at regressors x, and the mean squared error of the fit."""
        denominator = self.denominator(x)
        response = np.zeros(self.order + horizon)
        for row in range(horizon):
            response[self.order + row] = 1 - denominator[:0:-1] @ response[row : self.order + row]
        noise, leak = speed * DRIFT / abs(response).max(), float(denominator.sum())
        # A level means nothing to a linear equation, nor to one that integrates.
        if len(self.rules) == 1 or abs(np.roots(denominator)).max() > _SLOWEST_POLE - 1e-6:
            return ObserverTuning(noise, leak)
        return ObserverTuning(noise, leak, _LEVEL_SHARE, _SHARE_STEP / math.sqrt(error))

    def step_responses(self, x: Array, scans: int) -> Array:
        """Linearised at regressors x, in plant units: (points, scans, inputs)."""
        slopes = self.rules.linearise(x)[1][..., 0]
        responses = np.zeros((len(x), self.order + scans, len(self.scale) - 1))
        for term, (column, lag) in list(enumerate(self.terms))[self.order :]:
            responses[:, self.order + lag :, column - 1] += slopes[:, term, None]
        own = slopes[:, None, : self.order][..., ::-1]
        for row in range(scans):
            responses[:, self.order + row] += (own @ responses[:, row : self.order + row])[:, 0]
            np.clip(responses[:, self.order + row], -1e30, 1e30, out=responses[:, self.order + row])
        return np.asarray(responses[:, self.order :] * self.scale[0] / self.scale[1:])

    def stored(self) -> dict[str, Any]:
        rules = self.rules.stored()
        return {"terms": self.terms, "rules": rules, "origin": self.origin, "scale": self.scale}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Equation":
        rules = RuleBase.from_stored(stored["rules"])
        return cls(stored["terms"], rules, stored["origin"], stored["scale"])


class _EquationFilter:
    """An extended Kalman filter on an equation's past outputs and an integrating disturbance.

    A `share` of the disturbance is taken as a `level` that shifts the whole plant along its
    output, as a warmer feed does. The rest, the `load`, is added to the equation, as lost cooling
    is. The share is estimated too: it decides where gains change sign, and with the wrong one
    the controller can drive an input to the wrong limit and keep it there.

        y = f(past y − level, inputs) + level + load,    disturbance = load + leak · level
    """

    def __init__(self, equation: Equation, tuning: ObserverTuning) -> None:
        self.equation = equation
        self._order = order = equation.order
        self._leak, self._usual_share = tuning.leak, tuning.share
        self.table: Array = np.zeros((equation.depth + 1, len(equation.scale)))
        places = np.arange(float(self.table.size)).reshape(self.table.shape)
        self._newest = lagged(places, equation.terms, equation.depth).astype(np.intp)
        self._layouts: dict[tuple[int, int], tuple[Indices, Array]] = {}
        self.disturbance, self.share = 0.0, tuning.share
        self._transition = np.diag([0.0] * order + [1, _SHARE_MEMORY])
        self._transition[:order, :order] = np.eye(order, k=-1)
        self._h = np.eye(order + 2)[0]
        # Variances are multiples of the measurement noise's.
        self._noise = np.diag([0.0] * order + [tuning.noise**2, tuning.share_noise**2])
        self._noise[0, 0] = _TRANSIENT * tuning.noise**2
        self.covariance: Array = self._noise

    @property
    def level(self) -> float:
        return min(max(self.share * self.disturbance / self._leak, -_MAX_LEVEL), _MAX_LEVEL)

    @property
    def load(self) -> float:
        return self.disturbance - self._leak * self.level

    def reset(self, row: Array) -> None:
        self.table[:] = self.equation.scaled(row)
        self.disturbance, self.share = 0.0, self._usual_share
        # Newton's method, for the disturbance with which the equation is at rest here.
        for _ in range(30):
            residual = self.table[-1, 0] - self._evaluate()
            self.disturbance += residual / max(self._transition[0, -2], 1)
        self.covariance = 10 * self._noise
        self.covariance[:-2, :-2] += 1

    def observe(self, row: Array) -> float:
        equation, table = self.equation, self.table
        table[:-1], table[-1] = table[1:], equation.scaled(row)
        measured = table[-1, 0]
        table[-1, 0] = self._evaluate()
        self.covariance = self._transition @ self.covariance @ self._transition.T + self._noise
        if not math.isnan(measured):
            innovation = measured - table[-1, 0]
            correction, self.covariance = kalman_update(self.covariance, self._h, innovation)
            table[-self._order :, 0] += correction[-3::-1]
            self.disturbance += float(correction[-2])
            share = self._usual_share + _SHARE_MEMORY * (self.share - self._usual_share)
            self.share = min(max(share + float(correction[-1]), 0.0), self._usual_share)
        return float(equation.origin[0] + equation.scale[0] * table[-1, 0])

    def future(self, plans: Array, scans: int) -> Array:
        """The table (..., rows, columns) with `scans` more rows, in which the plans are applied."""
        past = len(self.table)
        tables = np.empty((*plans.shape[:-2], past + scans, self.table.shape[1]))
        tables[..., :past, :], tables[..., past:, :] = self.table, self.table[-1]
        held = np.minimum(np.arange(scans), plans.shape[-2] - 1)
        tables[..., 0] -= self.level
        tables[..., past:, 1:] += plans.cumsum(-2)[..., held, :] / self.equation.scale[1:]
        return tables

    def linearise(self, moves: Array, guess: Array, one_step: bool) -> tuple[Array, Array]:
        """The free response and the effect of each move, near a plan and a guess at its outputs.

        All scans are taken at once: where the guess breaks the equation, that is solved for too.
        """
        equation, scans, level = self.equation, len(guess), self.level
        cells, influence = self._layout(scans, len(moves))
        outputs = (guess - equation.origin[0]) / equation.scale[0]
        plan = np.zeros(moves.size) if one_step else moves.ravel()
        x = self.table.take(cells) + influence @ np.concatenate([outputs - self.table[-1, 0], plan])
        x[:, : self._order] -= level
        values, slopes = equation.rules.linearise(x[:1] if one_step else x, blend_only=one_step)
        if one_step:
            values = values + (x - x[0]) @ slopes[0]
        jacobian = (slopes.transpose(0, 2, 1) @ influence)[:, 0]
        by_output, by_move = np.eye(scans) - jacobian[:, :scans], jacobian[:, scans:]
        defects = values + (level + self.load - outputs - by_move @ plan)[:, None]
        solved = equation.scale[0] * np.linalg.solve(by_output, np.hstack([defects, by_move]))
        return guess + solved[:, 0], solved[:, 1:].reshape(scans, *moves.shape)

    def _layout(self, scans: int, moves: int) -> tuple[Indices, Array]:
        """The coming regressors, as cells of the table with its newest row held.

        And their slopes (scans, terms, causes) by each coming output, then by each move.
        """
        if (scans, moves) not in self._layouts:
            (past, columns), terms = self.table.shape, self.equation.terms
            places = np.arange(float(self.table.size)).reshape(past, columns)
            cells = lagged(np.pad(places, ((0, scans), (0, 0)), "edge"), terms, past)
            causes = np.zeros((scans + moves * (columns - 1), past + scans, columns))
            causes[:scans, past:, 0] = np.eye(scans)
            for cause, (move, column) in enumerate(np.ndindex(moves, columns - 1), scans):
                causes[cause, past + move :, column + 1] = 1 / self.equation.scale[column + 1]
            influence = lagged(causes, terms, past).transpose(1, 2, 0).copy()
            self._layouts[scans, moves] = cells.astype(np.intp), influence
        return self._layouts[scans, moves]

    def _evaluate(self) -> float:
        """The newest row's output by the equation. Its slopes go into the transition matrix."""
        order, level = self._order, self.level
        x = self.table.take(self._newest)
        x[:, :order] -= level
        value, slopes = self.equation.rules.linearise(x)
        self._transition[0, :order] = own = slopes[0, :order, 0]
        # How much more a level acts here than a load that is usually its equal.
        leak = max((1 - own.sum()) / self._leak, _LEAST_LEAK)
        extra = leak - 1 if abs(level) < _MAX_LEVEL else 0
        self._transition[0, -2:] = 1 + self.share * extra, self.disturbance * extra
        return float(value[0, 0]) + level + self.load


class NarxPredictor:
    """Predicts with one equation for each output.

    Multi-step linearisation takes the full Jacobian at every scan of the last plan; one-step
    linearisation blends the rules' linear models as they fire now, for the whole horizon.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        tunings: Sequence[ObserverTuning],
        *,
        one_step: bool = False,
    ) -> None:
        self._observers = [_EquationFilter(e, t) for e, t in zip(equations, tunings, strict=True)]
        self.outputs = len(equations)
        self.depth = max(equation.depth for equation in equations)
        self._one_step = one_step
        self.linear = one_step or all(len(equation.rules) == 1 for equation in equations)

    def reset(self, outputs: Array, inputs: Array) -> None:
        for observer, output in zip(self._observers, outputs, strict=True):
            observer.reset(np.append(output, inputs))

    def observe(self, outputs: Array, inputs: Array) -> Array:
        pairs = zip(self._observers, outputs, strict=True)
        return np.array([observer.observe(np.array([y, *inputs])) for observer, y in pairs])

    def linearise(self, moves: Array, trajectory: Array) -> Prediction:
        free, dynamic = np.empty(trajectory.shape), np.empty(trajectory.shape + moves.shape)
        for index, observer in enumerate(self._observers):
            guess = trajectory[:, index]
            free[:, index], dynamic[:, index] = observer.linearise(moves, guess, self._one_step)
        return Prediction(free, dynamic)

    def simulate(self, plans: Array, scans: int) -> Array:
        outputs = np.empty((len(plans), scans, len(self._observers)))
        for index, observer in enumerate(self._observers):
            equation, tables = observer.equation, observer.future(plans, scans)
            scaled = equation.run(tables, len(observer.table), observer.load) + observer.level
            outputs[..., index] = equation.origin[0] + equation.scale[0] * scaled
        return outputs

    def stored(self) -> dict[str, Any]:
        each = [[o.table.copy(), o.disturbance, o.share, o.covariance] for o in self._observers]
        return {"each": each}

    def restore(self, stored: dict[str, Any]) -> None:
        for observer, parts in zip(self._observers, stored["each"], strict=True):
            observer.table, observer.disturbance, observer.share, observer.covariance = parts
