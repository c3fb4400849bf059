"""Horizons, weights and observer noise from step responses. All times are in scans."""

import numpy as np

from ..fuzzy.lags import Array
from .controller import Tuning

RESPONSE_SCANS = 400
"""The length of the step responses that tuning looks at."""
MAX_HORIZON = 200
MAX_CONTROL_HORIZON = 20

DRIFT = 1.5
"""In each scan the observer expects a step of the disturbance whose effect, one response time
later, is this many times the measurement noise."""
SUPPRESSION = 0.002
"""A move costs this part of the squared effect that it has within the horizon."""
# A model that was typed in has not been checked against the plant, so it is trusted less.
GIVEN_MODEL_DRIFT = 0.5
GIVEN_MODEL_SUPPRESSION = 0.05

_MOVES = 10


def response_time(response: Array) -> tuple[int, int]:
    """The scans until a step response starts, and until it has made 63 % of its way for good."""
    slopes = abs(np.diff(response, prepend=0))
    if slopes[-1] > 0.9 * slopes.max() > 0 or abs(response[-1]) >= 1e20:
        # An integrating or unstable plant never gets there.
        delay = int(np.argmax(slopes > 0))
        return delay, delay + 15
    away = np.flatnonzero(abs(response - response[-1]) > 0.37 * abs(response).max())
    return int(np.argmax(slopes > 0.05 * slopes.max())), int(away[-1]) + 2 if len(away) else 1


def choose_tuning(
    responses: Array,
    output_scales: Array,
    input_scales: Array | None,
    mvs: int,
    suppression: float,
    horizon: int | None = None,
    control_horizon: int | None = None,
) -> Tuning:
    """For unit step responses (operating points, scans, outputs, inputs), the mvs first.

    `input_scales` are usual sizes of moves, if known: an input that does little for its size is
    then not made cheap by that.
    """
    scaled = responses / output_scales[:, None]
    if input_scales is None:
        input_scales = 1 / np.maximum(abs(scaled[:, :MAX_HORIZON]).max(axis=(0, 1, 2)), 1e-30)
    scaled = scaled * input_scales
    settling = _settling(scaled[..., :mvs])
    if horizon is None:
        typical = np.median(scaled[..., :mvs], axis=0)
        options = sorted(
            {min(round(settling * factor), MAX_HORIZON) for factor in (1, 1.5, 2.2, 3.3, 5)}
        )
        errors = [
            _closed_loop_error(
                typical,
                option,
                _moves(option, control_horizon),
                _weights(scaled[:, :option], mvs, suppression)[:mvs],
            )
            for option in options
        ]
        # A response that starts the wrong way needs a longer one.
        horizon = options[int(np.argmax(np.array(errors) <= 1.25 * min(errors)))]
    weights = _weights(scaled[:, :horizon], mvs, suppression) / input_scales**2
    return Tuning(horizon, _moves(horizon, control_horizon), settling, output_scales, weights)


def _moves(horizon: int, given: int | None) -> int:
    return min(given, horizon) if given else max(1, min(_MOVES, horizon // 2))


def _settling(responses: Array) -> int:
    """The dead time and most of the rise of the slowest pair that matters."""
    scans = 10
    for output in responses.transpose(2, 3, 0, 1):
        sizes = np.median(abs(output).max(axis=2), axis=1)
        for pair in output[sizes > 0.1 * sizes.max()]:
            delay, rise = np.median([response_time(response) for response in pair], axis=0)
            scans = max(scans, int(delay + np.clip(0.7 * (rise - delay), 15, 80)))
    return min(scans, MAX_HORIZON)


def _weights(responses: Array, mvs: int, suppression: float) -> Array:
    effects = (responses**2).sum(axis=(1, 2)).mean(axis=0)
    if not effects[:mvs].any():
        raise ValueError(
            f"no mv has an effect on a cv within the horizon of {responses.shape[1]} scans"
        )
    # An input whose effect differs much between operating points is the one to rely on least.
    steadiness = (responses.mean(axis=0) ** 2).sum(axis=(0, 1)) / np.maximum(effects, 1e-300)
    effects = np.maximum(effects, 0.03 * effects[:mvs].max())
    # Real dead times vary, long ones by more, and a tight loop cannot bear that.
    dead_times = np.maximum(np.argmax(responses.any(axis=(0, 2)), axis=0), 1)
    parts = np.maximum(suppression, np.minimum(SUPPRESSION * dead_times**2, 0.1))
    return np.asarray(parts * effects / np.maximum(steadiness, 0.15))


def _closed_loop_error(response: Array, horizon: int, moves: int, weights: Array) -> float:
    """The summed error after a step of each setpoint, without limits, noise or model error."""
    outputs, inputs = response.shape[1:]
    ages = np.arange(horizon)[:, None] - np.arange(moves)
    dynamic = response[np.maximum(ages, 0)] * (ages >= 0)[..., None, None]
    dynamic = dynamic.transpose(0, 2, 1, 3).reshape(horizon * outputs, -1)
    gain = np.linalg.solve(dynamic.T @ dynamic + np.diag(np.tile(weights, moves)), dynamic.T)[
        :inputs
    ]
    # Sums of an unstable response are exact only while it is of moderate size.
    sizes = abs(response).max(axis=(1, 2))
    scans = int(np.sum(sizes < 1e8 * sizes[:horizon].max())) - horizon
    if scans < RESPONSE_SCANS - MAX_HORIZON:
        return 0.0
    effects = response.reshape(-1, inputs)
    errors = np.tile(np.eye(outputs), (len(response), 1))
    for scan in range(RESPONSE_SCANS - MAX_HORIZON):
        coming = errors[scan * outputs :]
        coming -= effects[: len(coming)] @ np.clip(gain @ coming[: horizon * outputs], -1e30, 1e30)
    return float(abs(errors[: (RESPONSE_SCANS - MAX_HORIZON) * outputs]).sum())
