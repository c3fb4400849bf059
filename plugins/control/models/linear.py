"""Linear models in state-space form, and prediction with a Kalman filter. Times are in scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ..mpc.move_qp import Prediction, dynamic_matrix
from .kalman import kalman_update

MAX_STATES = 500


class Transfer(NamedTuple):
    """a(q⁻¹) y(k) = b(q⁻¹) u(k − 1), with a[0] = 1. Dead time is leading zeros in b."""

    output: int
    input: int
    a: Array
    b: Array


@dataclass(frozen=True)
class StateSpaceModel:
    """x(k + 1) = a x(k) + b u(k), y(k) = c x(k), in deviations from a steady state."""

    a: Array
    b: Array
    c: Array
    loads: Array
    """The directions (states, any number) in which unmeasured disturbances may push the state."""

    @classmethod
    def from_transfers(
        cls, transfers: Sequence[Transfer], outputs: int, inputs: int
    ) -> "StateSpaceModel":
        """In observer form. Responses of one output with the same poles share their states."""
        groups: dict[tuple[int, bytes], list[Transfer]] = {}
        for transfer in transfers:
            groups.setdefault((transfer.output, transfer.a.tobytes()), []).append(transfer)
        sizes = [max(len(g[0].a) - 1, *(len(t.b) for t in g)) for g in groups.values()]
        count = _checked(sum(sizes))
        a, b = np.zeros((count, count)), np.zeros((count, inputs))
        c, loads = np.zeros((outputs, count)), np.zeros((count, outputs))
        slowest, first = np.full(outputs, -1.0), 0
        for group, size in zip(groups.values(), sizes, strict=True):
            output, poles = group[0].output, group[0].a
            a[first : first + size, first : first + size] = np.eye(size, k=1)
            a[first : first + len(poles) - 1, first] = -poles[1:]
            c[output, first] = 1
            for transfer in group:
                b[first : first + len(transfer.b), transfer.input] += transfer.b
            # As in a CARIMA model, the disturbance passes through the output's slowest poles.
            if (radius := abs(np.roots(poles)).max(initial=0)) > slowest[output]:
                slowest[output], loads[:, output] = radius, np.arange(count) == first
            first += size
        return cls(a, b, c, loads)

    @classmethod
    def from_matrices(
        cls, a: Array, b: Array, c: Array, delays: Sequence[int]
    ) -> "StateSpaceModel":
        """With each input delayed by whole scans. Disturbances enter where the inputs do."""
        size, extra = len(a), sum(delays)
        _checked(size + extra)
        full_a, full_b = np.pad(a, (0, extra)), np.zeros((size + extra, b.shape[1]))
        first = size
        for column, delay in enumerate(delays):
            if delay == 0:
                full_b[:size, column] = b[:, column]
                continue
            full_a[:size, first] = b[:, column]
            full_a[first : first + delay, first : first + delay] = np.eye(delay, k=1)
            full_b[first + delay - 1, column] = 1
            first += delay
        return cls(full_a, full_b, np.pad(c, ((0, 0), (0, extra))), np.pad(b, ((0, extra), (0, 0))))

    @property
    def stable(self) -> bool:
        return bool(abs(np.linalg.eigvals(self.a)).max() < 1 - 1e-9)

    def step_responses(self, scans: int, entry: Array | None = None) -> Array:
        """The outputs 1, 2, … scans after a unit step of each input: (scans, outputs, inputs)."""
        entry = self.b if entry is None else entry
        state, responses = np.zeros(entry.shape), []
        for _ in range(scans):
            state = np.clip(self.a @ state + entry, -1e30, 1e30)
            responses.append(self.c @ state)
        return np.array(responses)


def _checked(states: int) -> int:
    if states > MAX_STATES:
        raise ValueError(
            f"the model needs {states} states, counting dead times and step coefficients; the "
            f"limit is {MAX_STATES}: use a longer scan period"
        )
    return states


def lags_in_series(gain: float, time_constants: Sequence[float]) -> tuple[Array, Array]:
    """The exact a and b of first-order lags in series, with the input held between scans."""
    from scipy.linalg import expm

    order = len(time_constants)
    if order == 0:
        return np.ones(1), np.array([gain])
    # The first state is the held input.
    rates = 1 / np.array([np.inf, *time_constants])
    transition = expm(np.diag(rates[1:], k=-1) - np.diag(rates))
    step = [np.linalg.matrix_power(transition, scans)[-1, 0] for scans in range(order + 1)]
    a = np.asarray(np.poly(np.exp(-rates[1:])), float)
    return a, gain * np.convolve(a, np.diff(step))[:order]


class LinearPredictor:
    """A Kalman filter with one integrating disturbance for each output.

    In each scan it expects a step of each disturbance whose largest effect within `settling`
    scans is `drift` times the measurement noise.
    """

    linear = True

    def __init__(self, model: StateSpaceModel, scans: int, settling: int, drift: float) -> None:
        outputs, size = model.c.shape
        # Only a load with a lasting effect can account for an offset, so those are preferred.
        responses = model.step_responses(10 * settling if model.stable else settling, model.loads)
        sizes = np.maximum(abs(responses).max(axis=(0, 1)), 1e-300)
        inverse = np.linalg.pinv(responses[-1] / sizes, 1e-8) / sizes[:, None]
        # What the loads cannot reach is added to the outputs.
        direct = np.eye(outputs) - responses[-1] @ inverse
        strengths = abs(responses[:settling] @ inverse + direct).max(axis=(0, 1))
        none = np.zeros((outputs, size))
        self._a = np.block([[model.a, model.loads @ inverse], [none, np.eye(outputs)]])
        self._b = np.pad(model.b, ((0, outputs), (0, 0)))
        self._c = np.hstack([model.c, direct])
        self._noise = np.diag(np.append(np.zeros(size), (drift / strengths) ** 2))
        rows = [self._c]
        for _ in range(scans):
            rows.append(rows[-1] @ self._a)
        self._observability = np.array(rows[1:])
        self._steps = model.step_responses(scans)
        self.reset(np.zeros(outputs), np.zeros(model.b.shape[1]))

    def reset(self, outputs: Array, inputs: Array) -> None:
        self._rest_outputs, self._rest_inputs = outputs.copy(), inputs.copy()
        self._state, self._inputs = np.zeros(len(self._a)), np.zeros(len(inputs))
        self._covariance: Array = 10 * self._noise

    def observe(self, outputs: Array, inputs: Array) -> Array:
        self._inputs = inputs - self._rest_inputs
        state = self._a @ self._state + self._b @ self._inputs
        covariance = self._a @ self._covariance @ self._a.T + self._noise
        for h, output in zip(self._c, outputs - self._rest_outputs, strict=True):
            if not np.isnan(output):
                correction, covariance = kalman_update(covariance, h, output - h @ state)
                state += correction
        self._state, self._covariance = state, covariance
        return np.asarray(self._rest_outputs + self._c @ state)

    def linearise(self, moves: Array, trajectory: Array) -> Prediction:
        return self._prediction(len(moves), len(trajectory))

    def simulate(self, plans: Array, scans: int) -> Array:
        return self._prediction(plans.shape[1], scans).after(plans)

    def stored(self) -> dict[str, Any]:
        return {"arrays": [self._rest_outputs, self._rest_inputs, self._state, self._covariance]}

    def restore(self, stored: dict[str, Any]) -> None:
        self._rest_outputs, self._rest_inputs, self._state, self._covariance = stored["arrays"]

    def _prediction(self, moves: int, scans: int) -> Prediction:
        free = self._observability[:scans] @ self._state + self._steps[:scans] @ self._inputs
        return Prediction(self._rest_outputs + free, dynamic_matrix(self._steps[:scans], moves))
