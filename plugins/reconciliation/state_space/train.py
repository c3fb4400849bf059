"""Training an `ImmEkf`: what the rows say of its states, and the tuning of its filter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...common.arrays import Array
from ..data import series
from ..data.rows import TrainingRows
from ..data.series import Windows
from ..recurrent.network import Weights, predictions
from ..recurrent.train import SETTLING_ROWS
from .identification import Identification, Observations
from .imm_ekf import ImmEkf

STEPS = 50
"""Levenberg-Marquardt steps without the held-out rows. A third as many follow with them."""


class ByLikelihood:
    """Identifies the dynamics from the references, and from the measurements where none is."""

    def __init__(
        self, ekf: ImmEkf, rows: TrainingRows, parts: list[range], random: np.random.Generator
    ) -> None:
        self._ekf, self._rows, self._parts, self._random = ekf, rows, parts, random
        self._fitted = Identification(replace(ekf.dynamics, disturbances=0), random)
        self._precise = np.isfinite(rows.reference)
        self._best = np.where(self._precise, rows.reference, rows.measured)
        self._jitter = np.array([series.noise_variance(column) for column in rows.reference.T])
        white = np.array([series.noise_variance(column) for column in rows.measured.T])
        apart = np.array([series.quiet_variance(c) for c in (rows.measured - rows.reference).T])
        self._noise = np.maximum(np.where(apart > 0, apart - self._jitter, white), 1e-3)
        self._factors = {name: np.ones(1) for name in ("model_error", "step_probability")}
        self._factors["process_noise"] = np.ones(ekf.tags)

    def fit(self, wanted: range, score: Callable[[Weights], float]) -> Weights:
        self._take(wanted)
        tried = round(0.4 * STEPS)
        for step in range(tried):
            self._fitted.improve(step / STEPS)
        # Disturbances come in only if the inputs cannot explain the history. Otherwise they would
        # take up the network's own errors, and let the sensors' noise through for nothing.
        if not self._fitted.explains_all():
            self._fitted, tried = Identification(self._ekf.dynamics, self._random), 0
            self._take(wanted)
        for step in range(tried, STEPS):
            self._fitted.improve(step / STEPS)
        self._tune(wanted)
        return self._weights()

    def finish(self, weights: Weights, wanted: range) -> Weights:
        self._take(wanted)
        for _ in range(STEPS // 3):
            self._fitted.improve(1.0)
        return self._weights()

    def _take(self, wanted: range) -> None:
        """Hand the usable rows up to the end of `wanted` to the identification."""
        span, delays = self._ekf.span, self._ekf.dynamics.delays
        parts = [range(part.start, min(part.stop, wanted.stop)) for part in self._parts]
        index, firsts = np.array([(row, part.start) for part in parts for row in part]).T
        lagged = np.maximum(index[:, None] - np.arange(delays + 1), firsts[:, None])
        variance = np.where(self._precise, self._jitter, self._noise)
        values = series.forward_filled(self._best)[index]
        observations = Observations(
            values=values / span,
            variance=np.where(np.isfinite(self._best), variance, np.inf)[index] / span**2,
            inputs=self._rows.inputs[lagged[1:]],
            joined=firsts[1:] == firsts[:-1],
            unit=np.sqrt(self._noise) / span,
        )
        guess = np.where(self._precise[index], values, _smooth(values))
        self._fitted.take(observations, guess / span)

    def _weights(self) -> Weights:
        """The network's, and what the filter needs to know of the states."""
        fitted, ekf = self._fitted, self._ekf
        states, tags, moved = fitted.states, ekf.tags, ekf.dynamics.moved
        margin = 0.5 * np.ptp(states, axis=0) + 1e-3
        limits = np.array([states.min(0) - margin, states.max(0) + margin])
        limits[:, :tags] = np.outer([-1, 1], ekf.bound[:, 0] / ekf.span)
        process_noise = np.zeros(fitted.dynamics.size)
        process_noise[:tags] = fitted.process_noise * self._factors["process_noise"]
        process_noise[tags:moved] = 1e-6
        # A step between two random levels has twice their variance, and the next may be larger.
        step = 3 * states[:, moved:].var(0) + 1e-12
        pace = np.sum((states[10:, moved:] - states[:-10, moved:]) ** 2) / (10 * len(states))
        probability = np.clip(pace / (2 * step.sum() + 1e-12), 2.5e-3, 0.1)
        return {
            **fitted.weights,
            "mean": states.mean(0),
            "covariance": np.cov(states.T),
            "range": limits,
            "noise": self._noise / ekf.span**2,
            "process_noise": process_noise,
            "model_error": 0.01 * self._factors["model_error"],
            "step_probability": probability * self._factors["step_probability"],
            "step": step,
        }

    def _tune(self, wanted: range) -> None:
        """Raise each noise of the filter for as long as that clearly betters its predictions.

        The identification sees each row with hindsight, and so finds a rough process too calm.
        """
        windows = Windows.tile(self._parts, wanted, 250, SETTLING_ROWS, np.zeros(1))
        batch, target = self._rows.batch(windows), windows.take(self._best)

        def error() -> float:
            miss = windows.gather(predictions(self._ekf, self._weights(), batch) - target)
            return float(np.sqrt(np.nanmean(miss**2)))

        best, tags = error(), self._ekf.tags
        knobs = [(name, 0, [4, 16, 64]) for name in ("model_error", "step_probability")]
        knobs += [("process_noise", tag, [30, 300, 3000, 30_000]) for tag in range(tags)]
        for name, index, factors in knobs:
            kept, clearly = 1, 1 - (0.03 / tags if name == "process_noise" else 0.02)
            for factor in factors:
                self._factors[name][index] = factor
                found = error()
                if found < clearly * best:
                    best, kept = found, factor
                elif found > 1.002 * best:
                    break
            self._factors[name][index] = kept


def _smooth(table: Array) -> Array:
    """Each column through its best exponential filter, forwards and then backwards."""
    columns = []
    for column in table.T:
        gain = series.best_filter(column)[0]
        for _ in range(2):
            column = (column[0] + series.smoothed(column - column[0], gain))[::-1]
        columns.append(column)
    return np.column_stack(columns)
