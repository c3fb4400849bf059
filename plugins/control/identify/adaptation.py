"""Learning while in control, without ever relying on what was not proved on later data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.lags import lagged
from ...fuzzy.criteria import NOVEL
from ...fuzzy.least_squares import inherit, update
from ...fuzzy.rules import RuleBase
from ..models.narx import Equation
from ..models.plant_model import Identified
from .identification import MAX_PARAMETERS, SHORTEST_STRETCH, design, prefiltered, with_parameters

BLOCK = 40
"""Scans between two reviews."""
_URGENT = 5
"""The same while the delay is not known."""
_FORGETTING = 0.02
"""Each block that is learned takes the covariance this far back to its prior, and no further."""
_BETTER = 0.8
_PROOF = 1.5
"""The log of the learner's error over that in use must sum to this, beyond _BETTER. One block
adds at most 0.6, so it takes three."""
_WORSE = 1.3
_WILD = 1000.0
"""In standard deviations of the plant test: a value beyond this is a fault."""


class Adapter:
    """Keeps one output's equation fit for control.

    A learner evolves beside the equation in use, and is scored on each block before it learns
    it. It takes over only after winning several blocks, and if its gains are plausible. If the
    last good equation, or the trained one, predicts clearly better, that comes back.

    Apart from that, `delay` follows the evidence: the mvs may act a scan sooner or later than in
    the plant test, whose rows can hold either the input before the scan or the one after it.
    """

    def __init__(
        self, trained: Identified, points: Array, mvs: int, delay: int, delay_known: bool
    ) -> None:
        """`points` are regressors from all over the plant test."""
        self._trained, self._points, self._mvs = trained, points, mvs
        self.delay, self.delay_known = delay, delay_known
        self._active = self._last_good = trained.equation
        self._delay_evidence: Array = np.zeros(3)
        self._lead = 0.0
        self._restart_learner()

    @property
    def equation(self) -> Equation:
        """The one to control with."""
        return self._active.delayed(self.delay, self._mvs)

    def is_due(self, scans: int) -> bool:
        """Whether to call `review` after this many scans."""
        return scans % (BLOCK if self.delay_known else _URGENT) == 0

    def review(self, table: Array, level: float, *, learn: bool, max_rules: int) -> str:
        """Judge the newest block of a table (see `narx`). Says what changed, if anything did.

        `level` is the shift of the output by disturbances: what that explains needs no new model.
        """
        table = table[-BLOCK - self._active.depth - 1 :]
        if not self._is_informative(table):
            return ""
        unshifted = table - level * np.eye(table.shape[1])[0]

        def judged(equation: Equation, delay: int) -> float:
            return min(self._error(equation, rows, delay) for rows in (table, unshifted))

        if self._align(judged):
            self._restart_learner()
            relation = ["a scan sooner than", "as soon as", "a scan later than"][self.delay + 1]
            return f"the moves act {relation} in the plant test's rows; the model now follows that"
        if not learn:
            return ""
        error = judged(self._active, self.delay)
        former = (self._last_good, self._trained.equation)
        for other in () if self._active is self._trained.equation else former:
            if error > _WORSE * judged(other, self.delay):
                self._active = self._last_good = other
                self._restart_learner()
                return "the adapted model predicted worse; it is back on the last good one"
        learners_error = self._error(self._learner, table, self.delay)
        self._lead = max(
            0.0, self._lead + min(float(np.log(_BETTER * error / learners_error)), 0.6)
        )
        change = ""
        if self._lead >= _PROOF and self._is_plausible(self._learner):
            self._last_good, self._active, self._lead = self._active, self._learner, 0.0
            gain = 1 - np.sqrt(learners_error / error)
            change = f"an adapted model is in use: its latest errors were {gain:.0%} smaller"
        elif learners_error > 10 * error:
            self._restart_learner()
        self._learn(table, max_rules)
        return change

    def revert(self) -> None:
        """Drop what was learned."""
        self._active = self._last_good = self._trained.equation
        self._restart_learner()

    def stored(self) -> dict[str, Any]:
        equations = [self._active, self._last_good, self._learner]
        return {
            "equations": [None if e is self._trained.equation else e.stored() for e in equations],
            "rest": [self._delay_evidence, self._covariance, self._lead],
            "delay": [self.delay, self.delay_known],
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._active, self._last_good, self._learner = (
            self._trained.equation if item is None else Equation.from_stored(item)
            for item in stored["equations"]
        )
        self._delay_evidence, self._covariance, self._lead = stored["rest"]
        self.delay, self.delay_known = stored["delay"]

    def _restart_learner(self) -> None:
        self._learner, self._lead = self._active, 0.0
        self._covariance = self._prior(self._active.rules)

    def _prior(self, rules: RuleBase) -> Array:
        """How the plant may have changed, as a covariance of the parameters over the noise's.

        Mostly a gain or a time constant changes everywhere alike. Single rules get little
        freedom: a few blocks in closed loop would bend them out of shape.
        """
        trained = self._trained.equation
        parameters, local = trained.rules.consequents.reshape(-1, 1), 4 * self._trained.covariance
        for count in range(len(trained.rules), len(rules)):
            weights = np.zeros(count)
            weights[
                np.argmin(np.linalg.norm(rules.centres[:count] - rules.centres[count], axis=1))
            ] = 1
            parameters, local = inherit(parameters, local, weights)
        theta = parameters.reshape(len(rules), -1)
        mean, columns = theta.mean(axis=0), np.append(trained.terms[:, 0], -1)
        own = columns == 0
        changes = [0.3 * theta * (columns == column) for column in np.unique(columns[~own])]
        changes.append(0.5 * (theta - mean * own))
        sizes = np.where(own, 0.02, 0.1 * abs(mean))
        changes += [np.tile(change, (len(rules), 1)) for change in np.diag(sizes)]
        directions = np.reshape(changes, (len(changes), -1))
        return np.asarray(directions.T @ directions / (4 * self._trained.error) + local)

    def _is_informative(self, table: Array) -> bool:
        """Good data, in which inputs moved, and the output by far more than its noise."""
        if len(table) <= SHORTEST_STRETCH + self._active.depth or not np.isfinite(table).all():
            return False
        scaled = self._active.scaled(table)
        if abs(scaled).max() > _WILD:
            return False
        noise = np.sqrt(self._trained.error)
        return bool(
            np.ptp(scaled[:, 1:], axis=0).max() > 0.3 and scaled[-BLOCK:, 0].std() > 4 * noise
        )

    def _is_plausible(self, equation: Equation) -> bool:
        """Recent data cover little of the range: nowhere may a gain turn or change 5-fold."""
        scans = equation.depth + 10
        new, old = (
            each.step_responses(self._points, scans)[:, -1, : self._mvs]
            for each in (equation, self._trained.equation)
        )
        clear = abs(old) > 0.2 * np.sqrt(np.mean(old**2, axis=0))
        ratios = new[clear] / old[clear]
        return bool(((ratios > 0.2) & (ratios < 5)).all())

    def _error(self, equation: Equation, table: Array, delay: int) -> float:
        scaled, first = equation.scaled(table), equation.depth + 1
        x = lagged(scaled, equation.delayed(delay, self._mvs).terms, first)
        errors = scaled[first:, :1] - equation.rules.predict(x)
        # Errors well below those of training are no reason to change anything.
        floor = 0.1 * self._trained.error
        return float(np.mean(prefiltered(errors, self._trained.prefilter) ** 2)) + floor

    def _align(self, error: Callable[[Equation, int], float]) -> bool:
        errors = np.full(3, np.inf)
        for delay in (-1, 0, 1):
            if self._active.delayed(delay, self._mvs).terms[:, 1].min() >= 0:
                errors[delay + 1] = error(self._active, delay)
        # A cumulative sum: each block must show a gain of 10 % to count at all.
        gains = np.log(errors[self.delay + 1]) - np.log(errors) - 0.1
        self._delay_evidence = np.maximum(self._delay_evidence + np.minimum(gains, 0.7), 0)
        # An upset can mimic a later response, so a known delay yields to three blocks, not one.
        if self._delay_evidence.max() < (2.0 if self.delay_known else 0.7):
            # The delay in use is always among the three, with no gain over itself.
            self.delay_known |= bool(np.sort(gains)[-2] < -0.5)
            return False
        self.delay_known = True
        self.delay, self._delay_evidence = int(np.argmax(self._delay_evidence)) - 1, np.zeros(3)
        return True

    def _learn(self, table: Array, max_rules: int) -> None:
        learner = self._learner.delayed(self.delay, self._mvs)
        rules, covariance = learner.rules, self._covariance.copy()
        parameters = rules.consequents.reshape(-1, 1).copy()
        x = lagged(learner.scaled(table), learner.terms, learner.depth)
        distances = np.linalg.norm(rules.offsets(x), axis=-1).min(axis=1)
        room = min(max_rules, MAX_PARAMETERS // (len(learner.terms) + 1))
        if distances.max() > 1.5 * NOVEL and len(rules) < room:
            # The plant has gone where the test did not.
            novel = x[np.argmax(distances)]
            parameters, covariance = inherit(parameters, covariance, rules.weights(novel))
            centres = np.vstack([rules.centres, novel[rules.premises]])
            rules = replace(rules, centres=centres, radii=np.vstack([rules.radii, rules.radii[-1]]))
        psi, y = design(replace(learner, rules=rules), table, self._trained.prefilter)
        covariance += _FORGETTING * (self._prior(rules) - covariance)
        for row in range(len(y)):
            update(parameters, covariance, psi[row], y[row], 1.0)
        rules = with_parameters(replace(learner, rules=rules), parameters, table).rules
        self._learner, self._covariance = replace(self._learner, rules=rules), covariance
