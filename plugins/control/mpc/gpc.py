"""Generalised predictive control on any model that can observe and predict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from ...common.arrays import Array
from .move_qp import InputLimits, NoSafeMove, Objective, Prediction, best_moves

_CONVERGED = 0.2  # of the output scales; mostly the last scan's plan is already this close


class OutputPredictor(Protocol):
    """A model with its observer, in plant units.

    The inputs given with a scan's outputs are those that acted since the scan before.
    """

    linear: bool
    """True if `linearise` does not depend on its arguments' values."""

    def reset(self, outputs: Array, inputs: Array) -> None:
        """Take the plant to be at rest here."""

    def observe(self, outputs: Array, inputs: Array) -> Array:
        """Go one scan on, and correct by each output that is not NaN. Returns the estimates."""

    def linearise(self, moves: Array, trajectory: Array) -> Prediction:
        """The prediction near a plan (moves, inputs) and its outputs (scans, outputs)."""

    def simulate(self, plans: Array, scans: int) -> Array:
        """The outputs (plans, scans, outputs) of plans (plans, moves, inputs)."""

    def stored(self) -> dict[str, Any]:
        """The observer's state."""

    def restore(self, stored: dict[str, Any]) -> None: ...


Simulate: TypeAlias = Callable[[Array, int], Array]
Search: TypeAlias = Callable[[Simulate, Objective, InputLimits, Array], Array]
"""Finds moves (moves, inputs) on the model itself, given the last scan's plan."""


@dataclass(frozen=True)
class GpcTuning:
    """What follows from a model's step responses. See `tuning.choose_tuning`."""

    horizon: int
    control_horizon: int
    settling: int
    """The plant's response time, whatever the horizon is."""
    output_scales: Array
    """Errors of these sizes count alike."""
    move_weights: Array
    """In those terms, for each input; measured disturbances come last."""


class PredictiveController:
    """Call `observe` in every scan, then `plan` if a move is wanted.

    With an `imc_pole` the model runs beside the plant uncorrected, and their difference, through
    a first-order filter with that pole, is added to the predictions.
    """

    def __init__(
        self,
        predictor: OutputPredictor,
        tuning: GpcTuning,
        scans: int,
        imc_pole: float | None = None,
    ) -> None:
        self.predictor = predictor
        self.tuning = tuning
        self.estimate: Array = np.full(len(tuning.output_scales), np.nan)
        """The outputs now, without the noise."""
        self.moves: Array = np.zeros((tuning.control_horizon, len(tuning.move_weights)))
        self.trajectory: Array = np.zeros((max(scans, tuning.horizon), len(self.estimate)))
        """The outputs 1, 2, … scans ahead, if the plan is carried out."""
        self._imc_pole = imc_pole
        self._inputs: Array = np.full(len(tuning.move_weights), np.nan)
        self._mismatch: Array = np.zeros(len(self.estimate))

    def observe(self, outputs: Array, inputs: Array) -> None:
        """Take this scan's outputs and the inputs that led to them, with NaN for a bad value."""
        self._inputs = inputs = np.where(np.isnan(inputs), self._inputs, inputs)
        if not np.isfinite(self.estimate).all():
            self.predictor.reset(outputs, inputs)
            self.estimate, self.moves[:], self._mismatch[:] = outputs.copy(), 0, 0
            self.trajectory[:] = outputs
            if np.isnan(inputs).any():
                self.forget()
            return
        if self._imc_pole is None:
            self.estimate = self.predictor.observe(outputs, inputs)
        else:
            modelled = self.predictor.observe(np.full(len(outputs), np.nan), inputs)
            innovation = np.nan_to_num(outputs - modelled - self._mismatch)
            self._mismatch += (1 - self._imc_pole) * innovation
            self.estimate = modelled + self._mismatch
        self.moves[:-1], self.moves[-1] = self.moves[1:], 0
        self.trajectory[:-1] = self.trajectory[1:]

    def forget(self) -> None:
        """Start again from rest at the next `observe`."""
        self.estimate = np.full(len(self.estimate), np.nan)

    def plan(
        self, objective: Objective, limits: InputLimits, search: Search | None = None
    ) -> Array:
        """The inputs to apply now. Raises NoSafeMove."""
        # The last plan may not have been carried out, and the limits may have changed.
        sums = np.minimum(np.maximum(limits.now + self.moves.cumsum(0), limits.low), limits.high)
        moves = (sums - np.concatenate([limits.now[None], sums[:-1]])) * (limits.max_move > 0)
        trajectory = self.trajectory
        try:
            if search is not None:
                moves = search(self._simulate, objective, limits, moves)
                trajectory = self._simulate(moves[None], len(trajectory))[0]
            else:
                moves, trajectory = self._optimise(objective, limits, moves, trajectory)
            if not np.isfinite(trajectory).all():
                raise NoSafeMove("the prediction is not finite")
        except NoSafeMove:
            # The cause may be a wild reading, which must not live on in the observer.
            self.forget()
            raise
        self.moves, self.trajectory = moves, trajectory
        applied: Array = limits.now + moves[0]
        return applied

    def stored(self) -> dict[str, Any]:
        arrays = (self.estimate, self.moves, self.trajectory, self._mismatch, self._inputs)
        return {"predictor": self.predictor.stored(), "arrays": [part.copy() for part in arrays]}

    def restore(self, stored: dict[str, Any]) -> None:
        self.predictor.restore(stored["predictor"])
        self.estimate, self.moves, self.trajectory, self._mismatch, self._inputs = stored["arrays"]

    def _optimise(
        self, objective: Objective, limits: InputLimits, moves: Array, trajectory: Array
    ) -> tuple[Array, Array]:
        for _ in range(1 if self.predictor.linear else 3):
            free, dynamic = self.predictor.linearise(moves, trajectory - self._mismatch)
            prediction = Prediction(free + self._mismatch, dynamic)
            moves = best_moves(prediction, objective, limits)
            before, trajectory = trajectory, prediction.after(moves)
            if (abs(trajectory - before) / self.tuning.output_scales).max() < _CONVERGED:
                break
        return moves, trajectory

    def _simulate(self, plans: Array, scans: int) -> Array:
        return self.predictor.simulate(plans, scans) + self._mismatch
