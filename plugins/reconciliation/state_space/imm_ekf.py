"""NetDDR's default form: learned dynamics, corrected with the gain of a Kalman filter."""

from dataclasses import replace

import numpy as np

from ...common.arrays import Array
from ..recurrent.network import Measurement, OneStepPredictor, Weights
from .dynamics import Dynamics, Linearisation

_AGES = (4, 8, 16)
"""The mean rows for which a step in the disturbances counts as new, recent and older."""
_MODES = len(_AGES) + 1


class ImmEkf(OneStepPredictor):
    """estimate(k) = p + K (y(k) − p), where p = f + g u(k) is the prediction of `Dynamics`.

    A disturbance rests for long and then steps, so no single gain suits it. Four extended Kalman
    filters run side by side, for a step that is new, recent, older or long past, and are mixed by
    how well they predicted (Blom and Bar-Shalom's interacting multiple models).

    Beside the network's, the weights hold the `mean`, `covariance` and `range` of the states in
    the history, and the variance of the sensors' `noise`. A state's noise in one row has the
    variance `process_noise` + `model_error` × its squared change. The disturbances step in a row
    with `step_probability`, and such a `step` has the variance given.
    """

    is_kalman = True

    def __init__(self, reach: Array, dynamics: Dynamics) -> None:
        super().__init__(reach)
        self.dynamics = dynamics
        """With the most disturbances that the weights can have."""
        self.span = 0.5 * np.asarray(reach, np.float64)
        """A tag's value is its state times this."""

    def rest(self, weights: Weights, level: Array, inputs: Array) -> Array:
        tags, copies = self.tags, level.shape[1]
        prior = weights["covariance"]
        gain = np.linalg.solve(prior[:tags, :tags] + np.diag(weights["noise"]), prior[:tags]).T
        mean = weights["mean"] + (level.T / self.span - weights["mean"][:tags]) @ gain.T
        return self._pack(
            np.full((copies, _MODES), 1 / _MODES),
            np.repeat(mean[:, None], _MODES, axis=1),
            np.tile(prior - gain @ prior[:tags], (copies, _MODES, 1, 1)),
            np.repeat(inputs.T[:, None], self.dynamics.delays + 1, axis=1),
        )

    def time_update(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        probability, mean, covariance, past = self._unpack(weights, state)
        dynamics = replace(self.dynamics, disturbances=len(weights["step"]))
        copies, diagonal = len(probability), np.arange(dynamics.size)
        switch = np.diag([1 / rows for rows in _AGES], 1)
        switch[1:, 0] = np.minimum(weights["step_probability"], 0.5)
        switch += np.diag(1 - switch.sum(1))
        # [copy, to, from]
        share = switch.T * probability[:, None]
        probability = share.sum(2)
        share /= probability[:, :, None]
        mixed = share @ mean
        apart = mean[:, None] - mixed[:, :, None]
        covariance = (share @ covariance.reshape(copies, _MODES, -1)).reshape(covariance.shape)
        covariance += (apart * share[..., None]).swapaxes(2, 3) @ apart
        stepping = diagonal[dynamics.moved :]
        covariance[:, 0, stepping, stepping] += (1 - share[:, 0, :1]) * weights["step"]

        past = np.concatenate([inputs.T[:, None], past[:, :-1]], axis=1)
        flat = np.clip(mixed, *weights["range"]).reshape(-1, dynamics.size)
        step = Linearisation(dynamics, weights, flat, np.repeat(past, _MODES, axis=0))
        mean = np.clip(flat + step.change, *weights["range"]).reshape(mean.shape)
        transition = step.transition.reshape(covariance.shape)
        covariance = transition @ covariance @ transition.swapaxes(2, 3)
        # The network errs most where the process moves fast.
        noise = weights["process_noise"] + weights["model_error"] * step.change**2
        covariance[..., diagonal, diagonal] += noise.reshape(mean.shape)
        # An unstable network must not overflow while its sensors are away.
        spread = np.sqrt(covariance[..., diagonal, diagonal])
        shrink = 1 / np.maximum(spread / np.ptp(weights["range"], axis=0), 1)
        covariance = covariance * shrink[..., None] * shrink[:, :, None]
        state = self._pack(probability, mean, covariance, past)
        return state[: self.tags], state

    def measurement_update(self, weights: Weights, state: Array, row: Measurement) -> Array:
        probability, mean, covariance, past = self._unpack(weights, state)
        tags, seen = self.tags, row.seen.T[:, None]
        measured = (row.predicted + row.innovation).T / self.span
        miss = (measured[:, None] - mean[..., :tags]) * seen
        rows = covariance[:, :, :tags] * seen[..., None]
        spread = rows[..., :tags] * seen[:, :, None] + np.diag(weights["noise"])
        solved = np.linalg.solve(spread, np.concatenate([rows, miss[..., None]], axis=3))
        score = -((miss * solved[..., -1]).sum(2) + np.linalg.slogdet(spread)[1]) / 2
        probability = probability * np.exp(score - score.max(1, keepdims=True)) + 1e-12
        change = rows.swapaxes(2, 3) @ solved
        covariance = covariance - change[..., :-1]
        return self._pack(
            probability / probability.sum(1, keepdims=True),
            mean + change[..., -1],
            (covariance + covariance.swapaxes(2, 3)) / 2,
            past,
        )

    def _pack(self, probability: Array, mean: Array, covariance: Array, past: Array) -> Array:
        estimate = (probability[:, None] @ mean)[:, 0, : self.tags] * self.span
        parts = (estimate, probability, mean, covariance, past)
        return np.hstack([part.reshape(len(probability), -1) for part in parts]).T

    def _unpack(self, weights: Weights, state: Array) -> tuple[Array, Array, Array, Array]:
        """Each mode's probability, mean and covariance, and the past inputs, copies first."""
        size, copies = len(weights["mean"]), state.shape[1]
        edges = self.tags + _MODES * np.cumsum([0, 1, size, size * size])
        _, probability, mean, covariance, past = np.split(state.T, edges, axis=1)
        return (
            probability,
            mean.reshape(copies, _MODES, size),
            covariance.reshape(copies, _MODES, size, size),
            past.reshape(copies, self.dynamics.delays + 1, self.dynamics.inputs),
        )
