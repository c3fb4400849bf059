"""How a network is fitted: its starts, its sequences and its effort.

The effort is counted in steps and rows, never in seconds, so that training is repeatable.
`fit` learns the `wanted` rows, and picks among its tries by `score`, the error on other rows.
`finish` goes on from there with more rows.
"""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Array
from ..data.rows import TrainingRows
from ..data.series import Windows, best_filter, forward_filled, smoothed
from .bfgs import FitProblem, Loss, fit_weights
from .elman import CorrectedElman, PaperElman
from .network import ForwardPass, Network, Weights
from .paper_netddr import NetDdrNetwork

SETTLING_ROWS = 30
"""The unscored rows at the start of each sequence."""
STEPS = 20
"""BFGS steps in one round."""
_PREDICTION_KNEE = 5.0
_DECAY = {PaperElman: 0.1, CorrectedElman: 30.0, NetDdrNetwork: 120.0}


class _ThroughTime:
    """Fits a `Network` to scaled rows, whose usable stretches are `parts`."""

    def __init__(
        self, network: Network, rows: TrainingRows, parts: list[range], random: np.random.Generator
    ) -> None:
        self._network, self._rows, self._parts, self._random = network, rows, parts, random
        self._gains = np.array([best_filter(column)[0] for column in rows.measured.T])
        self._start = network.first_weights(self._gains, random)

    def _windows(self, wanted: range, length: int, draws: int) -> Windows:
        return Windows.tile(self._parts, wanted, length, SETTLING_ROWS, self._random.random(draws))


class FromMeasurements(_ThroughTime):
    """Learns to predict the next noisy measurements, as Karjala et al. do."""

    def fit(self, wanted: range, score: Callable[[Weights], float]) -> Weights:
        # Some starts end in a poor minimum, and that shows early. The paper's form starts from
        # nothing; the others start as exponential filters, and need far less.
        starts, rounds = (5, 10) if isinstance(self._network, PaperElman) else (2, 2)
        firsts = [self._network.first_weights(self._gains, self._random) for _ in range(starts)]
        tries = [self._round(first, first, wanted) for first in firsts]
        best = int(np.argmin([score(weights) for weights in tries]))
        self._start, tries = firsts[best], [firsts[best], tries[best]]
        for _ in range(rounds):
            tries.append(self._round(tries[-1], self._start, wanted))
        return min(tries, key=score)

    def finish(self, weights: Weights, wanted: range) -> Weights:
        return self._round(weights, self._start, wanted)

    def _round(self, weights: Weights, start: Weights, wanted: range) -> Weights:
        windows = self._windows(wanted, 50, 1)
        batch = self._rows.batch(windows)
        loss = Loss(batch.measured, windows.scored[:, None] * batch.seen, _PREDICTION_KNEE)
        problem, decay = FitProblem(self._network, batch, loss), _DECAY[type(self._network)]
        return fit_weights(problem, weights, start, decay, STEPS, self._random)


class FromReferences(_ThroughTime):
    """Learns to give the references, running on its own fed-back estimates.

    Each round adds new noise to the references, several times over, so that the network cannot
    learn the noise by heart.
    """

    _emphasis: Array | None = None

    def fit(self, wanted: range, score: Callable[[Weights], float]) -> Weights:
        weights = self._start
        for turn in range(7):
            # A strong decay at first keeps the early, long steps among stable networks.
            decay, rough = 0.5 * 3.0 ** max(4 - turn, 0), turn < 2
            weights = self._round(weights, wanted, 10_000 if rough else 18_000, decay)
            if turn in (0, 2, 4):
                self._reweigh(weights, wanted)
        return weights

    def finish(self, weights: Weights, wanted: range) -> Weights:
        rounds = [weights]
        for _ in range(4):
            rounds.append(self._round(rounds[-1], wanted, 24_000, 0.5))
        # Each round leans towards its own noise, and the mean of them does less.
        return {name: np.mean([each[name] for each in rounds[1:]], axis=0) for name in weights}

    def _round(self, weights: Weights, wanted: range, size: int, decay: float) -> Weights:
        """Steps on about `size` rows: the wanted ones, several times with different noise."""
        rows, draws = self._rows, int(np.clip(round(size / len(wanted)), 1, 8))
        windows = self._windows(wanted, 100, draws)
        # The sensors' own noise from another time keeps its colour and its correlations.
        noise = (rows.measured - rows.reference)[wanted.start : wanted.stop]
        known = np.isfinite(noise).any(1)
        noise = noise[known] if known.any() else noise
        moved = windows.rows + self._random.integers(len(noise), size=windows.rows.shape[1])
        batch = rows.batch(windows, Windows(moved % len(noise), windows.scored).take(noise))
        reference = windows.take(rows.reference)
        known, weight = np.isfinite(reference), (windows.scored[:, None] / draws).astype("f")
        # A noisy target says far less than a precise one.
        prediction = Loss(batch.measured, 0.05 * weight * batch.seen * ~known, _PREDICTION_KNEE)
        if self._emphasis is not None:
            weight = weight * windows.take(self._emphasis)
        estimate = Loss(np.nan_to_num(reference), weight * known, 1.0)
        problem = FitProblem(self._network, batch, prediction, estimate)
        return fit_weights(problem, weights, self._start, decay, STEPS, self._random)

    def _reweigh(self, weights: Weights, wanted: range) -> None:
        """Weigh each row by how precisely its operating point can be estimated.

        Otherwise a few wild transients would use up the network, at the cost of the calm states
        where a plant spends its time.
        """
        rows, windows = self._rows, self._windows(wanted, 100, 1)
        run = ForwardPass(self._network, weights, rows.batch(windows))
        squares = windows.gather(run.fed_back - windows.take(rows.reference)) ** 2
        known = np.isfinite(squares).any(1)
        if known.sum() < 200:
            return
        filtered = smoothed(forward_filled(rows.measured), 0.2)
        level = np.where(np.isnan(rows.reference), filtered, rows.reference)
        ranks = level.argsort(0).argsort(0) / len(level) - 0.5
        main_direction = np.linalg.svd(ranks, full_matrices=False)[2][0]
        place = np.column_stack([ranks @ main_direction, rows.inputs / 3])
        terms = np.column_stack([np.ones(len(place)), place, place**2])
        factors = _gamma_regression(
            terms[windows.scored_rows()[known]], np.nanmean(squares[known], axis=1) + 1e-6
        )
        log_variance = terms @ factors
        # A power of 1 would be the likelihood, but then the transients are followed too slowly.
        emphasis = np.exp(np.clip(0.65 * (np.median(log_variance) - log_variance), -3, 2.3))
        self._emphasis = (emphasis / emphasis.mean())[:, None]


def _gamma_regression(terms: Array, squares: Array) -> Array:
    """Factors for which exp(terms · factors) is the mean of the squares, by Fisher scoring."""
    factors = np.linalg.lstsq(terms, np.log(squares))[0].astype(np.float64)
    for _ in range(8):
        ratios = np.minimum(squares / np.exp(terms @ factors), 20)
        factors += 0.7 * np.linalg.lstsq(terms, ratios - 1)[0]
    return factors
