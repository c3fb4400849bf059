"""Learning while in control, without ever relying on what was not proved on later data.

A candidate equation learns by recursive least squares, and is scored on each block of scans before
it learns it. A rival, be it that candidate or another delay, takes over by Page's CUSUM test on
the blocks' mean squared prediction errors e:

    S ← max(0, S + min(log(e in use / e rival) − allowance, cap)),  switch when S ≥ threshold
"""

from collections.abc import Mapping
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
from .identification import (
    MAX_DELAY,
    MAX_PARAMETERS,
    SHORTEST_STRETCH,
    design,
    prefiltered,
    with_parameters,
)

BLOCK = 40  # scans between two reviews
REVIEWED_ROWS = BLOCK + MAX_DELAY + 20  # a block, and the longest lags before it
_URGENT = 5  # scans between two reviews while the delay is not known

_CAP, _THRESHOLD = 0.6, 1.5  # so a switch takes three blocks: one upset can mimic any change
_MODEL_ALLOWANCE = 0.22  # the candidate's errors count only as far as they are 20 % smaller
_DELAY_ALLOWANCE = 0.1  # 10 %, as a delay has no parameters to fit chance with
_DELAY_CONFIRMED = 0.4  # the log of how much worse both other delays must be, to end the caution
_NEGLIGIBLE = 0.1  # of the trained error, added to each e: far smaller ones justify no change
_WORSE = 1.3  # an adapted equation goes at once if its error is this many times a former one's

# In standard deviations of the plant test.
_WILD = 1000.0  # a value beyond this is a fault
_EXCITED = 0.3  # some input must move this far, or the block shows only disturbances
_SIGNAL_TO_NOISE = 4.0  # the output must vary this much more than the trained model's error

_FORGETTING = 0.02  # each block takes the covariance this far back to its prior, and no further
_UNCOVERED = 1.5 * NOVEL  # radii from every rule; the test's own outermost rows lie beyond NOVEL
_GAIN_CHANGE = 5.0  # the largest factor on a gain that is believed
_CLEAR_GAIN = 0.2  # of an input's RMS gain; a smaller one is near a change of sign and not judged


def _cusum(total: Array | float, log_ratio: Array, allowance: float) -> Array:
    return np.maximum(total + np.minimum(log_ratio - allowance, _CAP), 0)


class Adapter:
    """Keeps one output's equation fit for control.

    `delay` is −1, 0 or 1: the mvs may act a scan sooner or later than in the plant test, whose rows
    can hold either the input before the scan or the one after it.
    """

    def __init__(
        self, trained: Identified, points: Array, mvs: int, delay: int, delay_known: bool
    ) -> None:
        """`points` are regressors from all over the plant test."""
        self._trained, self._points, self._mvs = trained, points, mvs
        self.delay, self.delay_known = delay, delay_known
        self._active = self._last_good = trained.equation
        self._delay_evidence: Array = np.zeros(3)
        self._evidence = 0.0
        self._restart_candidate()

    @property
    def equation(self) -> Equation:
        """The one to control with."""
        return self._active.delayed(self.delay, self._mvs)

    def is_due(self, scans: int) -> bool:
        """Whether to call `review` after this many scans."""
        return scans % (BLOCK if self.delay_known else _URGENT) == 0

    def review(self, table: Array, *, learn: bool, max_rules: int) -> str:
        """Judge the newest block of a table (see `narx`). Says what changed, if anything did."""
        table = table[-BLOCK - self._active.depth - 1 :]
        if not self._is_informative(table):
            return ""
        if self._switch_delay(table):
            self._restart_candidate()
            relation = ["a scan sooner than", "as soon as", "a scan later than"][self.delay + 1]
            return f"the moves act {relation} in the plant test's rows; the model now follows that"
        if not learn:
            return ""
        error = self._error(self._active, table, self.delay)
        for former in (self._last_good, self._trained.equation):
            if error > _WORSE * self._error(former, table, self.delay):
                self._active = self._last_good = former
                self._restart_candidate()
                return "the adapted model predicted worse; it is back on the last good one"
        ratio = error / self._error(self._candidate, table, self.delay)
        self._evidence, change = float(_cusum(self._evidence, np.log(ratio), _MODEL_ALLOWANCE)), ""
        if self._evidence >= _THRESHOLD and self._is_plausible(self._candidate):
            self._last_good, self._active, self._evidence = self._active, self._candidate, 0.0
            change = (
                f"an adapted model is in use: its latest errors were {1 - ratio**-0.5:.0%} smaller"
            )
        self._learn(table, max_rules)
        return change

    def revert(self) -> None:
        """Drop what was learned."""
        self._active = self._last_good = self._trained.equation
        self._restart_candidate()

    def stored(self) -> dict[str, Any]:
        equations = [self._active, self._last_good, self._candidate]
        return {
            "equations": [None if e is self._trained.equation else e.stored() for e in equations],
            "rest": [self._delay_evidence, self._covariance, self._evidence],
            "delay": [self.delay, self.delay_known],
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._active, self._last_good, self._candidate = (
            self._trained.equation if item is None else Equation.from_stored(item)
            for item in stored["equations"]
        )
        self._delay_evidence, self._covariance, self._evidence = stored["rest"]
        self.delay, self.delay_known = stored["delay"]

    def _restart_candidate(self) -> None:
        self._candidate, self._evidence = self._active, 0.0
        self._covariance = self._prior(self._active.rules)

    def _prior(self, rules: RuleBase) -> Array:
        """How the plant may have changed, as a covariance of the parameters over the noise's.

        Mostly a gain or a time constant changes everywhere alike. Single rules get little
        freedom: a few blocks in closed loop would distort them.
        """
        trained = self._trained.equation
        # Twice the deviations of the fit, which a new rule takes over from its nearest one.
        parameters, local = trained.rules.consequents.reshape(-1, 1), 4 * self._trained.covariance
        for count in range(len(trained.rules), len(rules)):
            nearest = np.linalg.norm(rules.centres[:count] - rules.centres[count], axis=1).argmin()
            parameters, local = inherit(parameters, local, np.eye(count)[nearest])
        theta = parameters.reshape(len(rules), -1)
        mean, columns = theta.mean(axis=0), np.append(trained.terms[:, 0], -1)
        own = columns == 0
        # One deviation each of: an input's gain, all gains together, and each parameter alone.
        changes = [0.15 * theta * (columns == column) for column in np.unique(columns[~own])]
        changes.append(0.25 * (theta - mean * own))
        sizes = np.where(own, 0.01, 0.05 * abs(mean))
        changes += [np.tile(change, (len(rules), 1)) for change in np.diag(sizes)]
        directions = np.reshape(changes, (len(changes), -1))
        return np.asarray(directions.T @ directions / self._trained.error + local)

    def _is_informative(self, table: Array) -> bool:
        """Good data, in which inputs moved, and the output by far more than its noise."""
        if len(table) <= SHORTEST_STRETCH + self._active.depth or not np.isfinite(table).all():
            return False
        scaled = self._active.scaled(table)
        return bool(
            abs(scaled).max() <= _WILD
            and np.ptp(scaled[:, 1:], axis=0).max() > _EXCITED
            and scaled[-BLOCK:, 0].std() > _SIGNAL_TO_NOISE * np.sqrt(self._trained.error)
        )

    def _is_plausible(self, equation: Equation) -> bool:
        """Recent data cover little of the range: nowhere may a gain turn or change much."""
        scans = equation.depth + 10
        new, old = (
            each.step_responses(self._points, scans)[:, -1, : self._mvs]
            for each in (equation, self._trained.equation)
        )
        clear = abs(old) > _CLEAR_GAIN * np.sqrt(np.mean(old**2, axis=0))
        ratios = new[clear] / old[clear]
        return bool(((ratios > 1 / _GAIN_CHANGE) & (ratios < _GAIN_CHANGE)).all())

    def _error(self, equation: Equation, table: Array, delay: int) -> float:
        scaled, first = equation.scaled(table), equation.depth + 1
        x = lagged(scaled, equation.delayed(delay, self._mvs).terms, first)
        errors = scaled[first:, :1] - equation.rules.predict(x)
        floor = _NEGLIGIBLE * self._trained.error
        return float(np.mean(prefiltered(errors, self._trained.prefilter) ** 2)) + floor

    def _switch_delay(self, table: Array) -> bool:
        errors = np.full(3, np.inf)
        for delay in (-1, 0, 1):
            if self._active.delayed(delay, self._mvs).terms[:, 1].min() >= 0:
                errors[delay + 1] = self._error(self._active, table, delay)
        log_ratios = np.log(errors[self.delay + 1]) - np.log(errors)
        self._delay_evidence = _cusum(self._delay_evidence, log_ratios, _DELAY_ALLOWANCE)
        # A mere guess yields to one clear block.
        if self._delay_evidence.max() < (_THRESHOLD if self.delay_known else _CAP):
            # The largest ratio is that of the delay in use to itself.
            self.delay_known |= bool(np.sort(log_ratios)[-2] < -_DELAY_CONFIRMED)
            return False
        self.delay_known = True
        self.delay, self._delay_evidence = int(np.argmax(self._delay_evidence)) - 1, np.zeros(3)
        return True

    def _learn(self, table: Array, max_rules: int) -> None:
        candidate = self._candidate.delayed(self.delay, self._mvs)
        rules, covariance = candidate.rules, self._covariance.copy()
        parameters = rules.consequents.reshape(-1, 1).copy()
        x = lagged(candidate.scaled(table), candidate.terms, candidate.depth)
        distances = np.linalg.norm(rules.offsets(x), axis=-1).min(axis=1)
        room = min(max_rules, MAX_PARAMETERS // (len(candidate.terms) + 1))
        if distances.max() > _UNCOVERED and len(rules) < room:
            # The plant has gone where the test did not.
            novel = x[np.argmax(distances)]
            parameters, covariance = inherit(parameters, covariance, rules.weights(novel))
            centres = np.vstack([rules.centres, novel[rules.premises]])
            rules = replace(rules, centres=centres, radii=np.vstack([rules.radii, rules.radii[-1]]))
        psi, y = design(replace(candidate, rules=rules), table, self._trained.prefilter)
        covariance += _FORGETTING * (self._prior(rules) - covariance)
        for row in range(len(y)):
            update(parameters, covariance, psi[row], y[row], 1.0)
        rules = with_parameters(replace(candidate, rules=rules), parameters, table).rules
        self._candidate, self._covariance = replace(self._candidate, rules=rules), covariance
