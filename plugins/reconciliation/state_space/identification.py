"""Fitting `Dynamics` to a history, together with the states that nobody measured.

Weights and states minimise, by Levenberg-Marquardt steps,

    Σ (state − observation)² / its variance  +  Σ imbalance² / noise  +  ln det G  +  weight decay,

where an imbalance is what a step of the states has beyond the network's, and G is the covariance
of the imbalances (see `BandedSmoother`). This is Laplace's approximation of −2 ln likelihood.
Without the determinant, an unstable network or a huge disturbance gain would explain any history.

The noise and the decay are learned between the steps, by MacKay's rules. A disturbance has a noise
for each row. That of most rows falls to nothing, which leaves the rows at which it stepped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Mask
from ..recurrent.network import flatten, unflatten
from .banded_smoother import BandedSmoother
from .dynamics import Dynamics, Linearisation

# Each goes from its first value to its second as the fit goes on. The first two are in standard
# deviations of a sensor's noise. Precise references are not believed to their last digit, or the
# disturbances would be spent on the network's small errors.
_LEAST_ERROR = (0.5, 0.1)
_LEAST_IMBALANCE = (0.03, 0.01)
_IMBALANCE_PER_CHANGE = (0.1, 0.03)
_VAGUE = 200.0
"""The variance of a state that is not observed: 200 such rows hold it to about ±1."""
_FIRST_STEPS, _LEAST_STEPS = 1e-3, 1e-5
"""The variance of a disturbance's step in one row."""
_PROBE = 0.3
"""The share of a step at which its bend is measured."""


@dataclass(frozen=True)
class Observations:
    """What a history says of the tags' states."""

    values: Array
    """(rows, tags), with a fair guess where nothing is known."""
    variance: Array
    """(rows, tags), infinite where nothing is known."""
    inputs: Array
    """(rows − 1, lags, inputs), for the step from each row to the next."""
    joined: Mask
    """(rows − 1): false where the next row is from another stretch."""
    unit: Array
    """(tags): the standard deviation of each sensor's noise."""


class _Point(NamedTuple):
    """Flattened weights, states, and their imbalances; or a change of all three."""

    weights: Array
    states: Array
    imbalance: Array


class Identification:
    """The weights, the states and the noise, as far as they have been fitted."""

    def __init__(self, dynamics: Dynamics, random: np.random.Generator) -> None:
        self.dynamics, self._random = dynamics, random
        self.weights = dynamics.first_weights(random)
        self.states = np.zeros((0, dynamics.size))
        self.process_noise = np.zeros(dynamics.tags)
        """The variance of each tag's imbalances while the process is calm."""
        self._steps = np.zeros((0, dynamics.disturbances))
        self._damping = 100.0

        # The decay pulls towards tags that stand still, with a strength for each kind of weight.
        still = {**self.weights, "out": self.weights["out"].copy()}
        still["out"][: dynamics.tags] = 0
        kinds = {name: np.zeros(matrix.shape, int) for name, matrix in still.items()}
        linear = np.arange(still["out"].shape[1]) < still["layer0"].shape[1]
        kinds["out"][: dynamics.tags], kinds["out"][dynamics.tags :] = np.where(linear, 1, 2), 3
        self._still, self._kinds = flatten(still), flatten(kinds).astype(np.intp)
        self._decay = np.full(len(self._still), 0.03)

    def take(self, observations: Observations, guess: Array) -> None:
        """Fit `observations` from now on, starting from the tags' `guess` in the rows that are new.

        It begins with the rows that were fitted so far, if any.
        """
        known, others = len(self.states), ((0, 0), (0, self.dynamics.size - self.dynamics.tags))
        self._observations, self._target = observations, np.pad(observations.values, others)
        self.states = np.vstack([self.states, np.pad(guess, others)[known:]])
        if known:
            self._run_hidden_states(known)
        else:
            # Until the network has learned something, every change is noise to it.
            self.process_noise = np.diff(guess, axis=0)[observations.joined].var(0)
        more = len(observations.joined) - len(self._steps)
        self._steps = np.pad(self._steps, ((0, more), (0, 0)), constant_values=_FIRST_STEPS)
        self._weigh(1.0 if known else 0.0)
        for _ in range(3):
            self._settle()

    def improve(self, progress: float) -> None:
        """One step. The fit to the observations is tighter as `progress` goes to 1."""
        self._weigh(min(progress / 0.6, 1))
        step, here = self._at(flatten(self.weights), self.states)
        smoother = BandedSmoother(step.transition, self._variance, self._noise)
        by_transition, by_noise = smoother.log_determinant_slopes()
        by_weights, by_states = self._through_transition(by_transition)
        # Half of the cost's slope downhill, leaving out the imbalances' part.
        on_weights = self._decay * (self._still - here.weights) - by_weights / 2
        on_states = (self._target - here.states) / self._variance - by_states / 2
        multipliers = smoother.solve(here.imbalance + smoother.balances(self._variance * on_states))

        damped = 1 / (1 / self._variance + 1e-3 * self._damping)
        first, second, curvature = self._path(step, here, damped, on_weights, on_states)
        length = self._go(here, first, second, damped, self._cost(here) + smoother.log_determinant)
        self._damping *= 1 / 3 if length == 1 else 1 if length == 0.5 else 3
        self._damping = min(max(self._damping, 1), 3000)

        tags, moved, joined = self.dynamics.tags, self.dynamics.moved, self._observations.joined
        asked, expected = multipliers**2, np.maximum(by_noise, 1e-12)
        self.process_noise *= _gently(asked[joined, :tags].sum(0) / expected[joined, :tags].sum(0))
        if progress > 0.1:
            self._learn_decay(here, curvature)
        if progress > 0.2:
            ratio = asked[:, moved:] / expected[:, moved:]
            self._steps = np.clip(self._steps * _gently(ratio), _LEAST_STEPS, 1)
        self._normalise()

    def explains_all(self) -> bool:
        """Whether the imbalances are as small as they are allowed to be at this stage."""
        return bool((self.process_noise < 2 * self._least_process_noise).all())

    def _weigh(self, tightness: float) -> None:
        """Set the variance of the observations and the noise of the balances."""
        tags, observations = self.dynamics.tags, self._observations
        error, calm, per_change = (
            loose * (tight / loose) ** tightness
            for loose, tight in (_LEAST_ERROR, _LEAST_IMBALANCE, _IMBALANCE_PER_CHANGE)
        )
        # Related tags say the same thing several times over.
        error *= min(tags, 9) ** (tightness / 2)
        self._variance = np.full(self.states.shape, _VAGUE)
        self._variance[:, :tags] = np.clip(
            observations.variance, (error * observations.unit) ** 2, _VAGUE
        )
        self._least_process_noise = (calm * observations.unit) ** 2
        self.process_noise = np.maximum(self.process_noise, self._least_process_noise)
        self._noise = (per_change * np.diff(self.states, axis=0)) ** 2
        self._noise[:, :tags] += self.process_noise
        self._noise[:, tags:] += (0.1 * calm) ** 2
        self._noise[:, self.dynamics.moved :] = self._steps
        self._noise[~observations.joined] = _VAGUE

    def _run_hidden_states(self, first: int) -> None:
        """From row `first` on, as the network moves them, with the disturbances held."""
        tags, known = self.dynamics.tags, self.states[:first]
        limits = known.min(0)[tags:], known.max(0)[tags:]
        for row in range(first, len(self.states)):
            last, inputs = self.states[row - 1 : row], self._observations.inputs[row - 1 : row]
            moved = last + Linearisation(self.dynamics, self.weights, last, inputs).change
            self.states[row, tags:] = np.clip(moved[0, tags:], *limits)

    def _settle(self) -> None:
        """Move the states alone, towards where they belong with these weights."""
        step, here = self._at(flatten(self.weights), self.states)
        smoother = BandedSmoother(step.transition, self._variance, self._noise)
        free = self._target - here.states
        shift = free + smoother.adjustment(here.imbalance + smoother.balances(free))
        tries = [self._at(here.weights, here.states + part * shift)[1] for part in (0, 0.1, 0.3, 1)]
        self.states = min(tries, key=self._cost).states

    def _path(
        self,
        step: Linearisation,
        here: _Point,
        variance: Array,
        on_weights: Array,
        on_states: Array,
    ) -> tuple[_Point, _Point, Array]:
        """The terms in t and t² of the way downhill, and the cost's curvature in the weights.

        The second term is Transtrum and Sethna's geodesic acceleration. It follows the bend of
        the valley, and saves most of the steps.
        """
        smoother, count = BandedSmoother(step.transition, variance, self._noise), len(here.weights)
        piece = max(min(40 * count, 20_000_000 // count), 4 * count) // self.dynamics.size
        curvature = smoother.curvature(step.by_weights, piece, self._random) + np.diag(self._decay)
        inverse = np.linalg.inv(curvature + self._damping * np.eye(count))

        def taking_up(imbalance: Array, force: Array, free: Array) -> _Point:
            imbalance = imbalance + smoother.balances(free)
            weights = inverse @ (step.back(smoother.solve(imbalance))[0] + force)
            effect = step.forward(unflatten(weights, self.weights))
            states = free + smoother.adjustment(imbalance - effect)
            return _Point(weights, states, smoother.balances(states) - effect)

        first = taking_up(here.imbalance, on_weights, variance * on_states)
        _, probe = self._at(
            here.weights + _PROBE * first.weights, here.states + _PROBE * first.states
        )
        bend = ((probe.imbalance - here.imbalance) / _PROBE - first.imbalance) / _PROBE
        second = taking_up(bend, 0 * on_weights, 0 * on_states)
        return first, second._replace(imbalance=second.imbalance + bend), curvature

    def _go(
        self, here: _Point, first: _Point, second: _Point, variance: Array, cost: float
    ) -> float:
        """Go as far along the path as lowers `cost`, and say how far that was."""
        for length in (0.5**halvings for halvings in range(8)):
            terms = zip(here, first, second, strict=True)
            meant = _Point(*(a + length * b + length**2 * c for a, b, c in terms))
            try:
                step, there = self._at(meant.weights, meant.states)
                smoother = BandedSmoother(step.transition, variance, self._noise)
                back = smoother.adjustment(there.imbalance - meant.imbalance)
                step, there = self._at(there.weights, there.states + back)
                smoother = BandedSmoother(step.transition, self._variance, self._noise)
            except np.linalg.LinAlgError:
                continue
            if self._cost(there) + smoother.log_determinant < cost:
                self.weights, self.states = unflatten(there.weights, self.weights), there.states
                return length
        return 0.0

    def _learn_decay(self, here: _Point, curvature: Array) -> None:
        """Each kind's decay goes to its number of well-determined weights over their squares."""
        determined = 1 - self._decay * np.diag(np.linalg.inv(curvature))
        squares = np.bincount(self._kinds, (here.weights - self._still) ** 2) + 1e-12
        # Precise references miss by far less than the variance that they were given.
        level = min(self._cost(here) / np.isfinite(self._observations.variance).sum(), 1)
        wanted = (level * np.bincount(self._kinds, determined) / squares)[self._kinds]
        self._decay = np.clip(self._decay * _gently(wanted / self._decay), 0.01, 1e6)

    def _normalise(self) -> None:
        """Hidden states have no unit of their own: keep them at mean 0 and spread 1."""
        hidden = slice(self.dynamics.tags, self.dynamics.moved)
        centre, factor = np.zeros(self.dynamics.size), np.ones(self.dynamics.size)
        centre[hidden] = self.states[:, hidden].mean(0)
        factor[hidden] = np.clip(self.states[:, hidden].std(0), 0.3, 3)
        self.weights = self.dynamics.rescaled(self.weights, centre, factor)
        self.states = (self.states - centre) / factor

    def _at(self, weights: Array, states: Array) -> tuple[Linearisation, _Point]:
        named = unflatten(weights, self.weights)
        step = Linearisation(self.dynamics, named, states[:-1], self._observations.inputs)
        return step, _Point(weights, states, np.diff(states, axis=0) - step.change)

    def _cost(self, point: _Point) -> float:
        """All but the determinant."""
        misfit = ((point.states - self._target) ** 2 / self._variance).sum()
        decay = self._decay @ (point.weights - self._still) ** 2
        return float(misfit + (point.imbalance**2 / self._noise).sum() + decay)

    def _through_transition(self, by_transition: Array) -> tuple[Array, Array]:
        """From a derivative by the transitions to those by the weights and the states."""
        by_weights, by_states = np.zeros_like(self._still), np.zeros_like(self.states)
        # A column of the transition is a central difference of the change along one state.
        for column, nudge in enumerate(1e-5 * np.eye(self.dynamics.size)):
            for sign in (1, -1):
                states = self.states[:-1] + sign * nudge
                step = Linearisation(self.dynamics, self.weights, states, self._observations.inputs)
                of_weights, of_states = step.back(sign / 2e-5 * by_transition[:, :, column])
                by_weights += of_weights
                by_states[:-1] += of_states
        return by_weights, by_states


def _gently(factor: Array) -> Array:
    return np.clip(factor, 0.5, 2)
