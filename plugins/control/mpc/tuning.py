"""Horizons, weights and observer noise from step responses. All times are in scans.

The horizon is the shortest with which the loop, simulated on the model, is near its best. A move
costs a part of the squared effect that it has within the horizon.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .gpc import GpcTuning
from .move_qp import dynamic_matrix

RESPONSE_SCANS = 400  # the length of the step responses that tuning looks at
MAX_HORIZON = 200
MAX_CONTROL_HORIZON = 20

DRIFT = 1.5  # the effect of a scan's expected disturbance step, over the measurement noise
SUPPRESSION = 0.002  # the part of its squared effect that a move costs
# A model that was typed in has not been checked against the plant, so it is trusted less.
GIVEN_MODEL_DRIFT = 0.5
GIVEN_MODEL_SUPPRESSION = 0.05

_MOVES = 10  # in a plan, unless the user says
_HORIZONS = (1, 1.5, 2.2, 3.3, 5)  # in response times; an inverse response needs a long one
_NEAR_BEST = 1.25  # times the least error of any of them
_SHORTEST_RISE, _LONGEST_RISE = 15, 80  # bound the horizon's part beyond the dead time
_MATTERS = 0.1  # of the strongest effect on a cv; a weaker pair does not set the horizon
_WEAKEST = 0.03  # of the strongest mv's squared effect, so that a weak mv's moves are not free
_MOST_SUPPRESSION = 0.1  # however long the dead time is
_LEAST_STEADINESS = 0.15  # keeps an mv whose gain changes sign in use


class _Loop(NamedTuple):
    error: float  # summed over the scans
    runs_away: bool


def response_time(response: Array) -> tuple[int, int]:
    """The scans until a step response starts, and until it has made 63 % of its way for good."""
    slopes = abs(np.diff(response, prepend=0))
    if slopes[-1] > 0.9 * slopes.max() > 0 or abs(response[-1]) >= 1e20:
        # An integrating or unstable plant never gets there.
        delay = int(np.argmax(slopes > 0))
        return delay, delay + _SHORTEST_RISE
    away = np.flatnonzero(abs(response - response[-1]) > 0.37 * abs(response).max())
    return int(np.argmax(slopes > 0.05 * slopes.max())), int(away[-1]) + 2 if len(away) else 1


def balanced_scales(responses: Array, mvs: int) -> tuple[Array, Array]:
    """Scales of outputs and inputs for a model (scans, outputs, inputs) that came without data.

    In these, the strongest effect on each output, and that of each mv, is 1, whatever their units.
    """
    sizes = np.apply_along_axis(lambda r: abs(r[: response_time(r)[1] + 1]).max(), 0, responses)
    sizes, outputs = sizes[:, :mvs], len(sizes)
    # First the scales that bring all effects closest to 1, in logarithms.
    rows, columns = sizes.nonzero()
    pairs = np.hstack([np.eye(outputs)[rows], np.eye(mvs)[columns]])
    logarithms = np.linalg.lstsq(pairs, np.log(sizes[rows, columns]))[0]
    output_scales = (sizes / np.exp(logarithms[outputs:])).max(axis=1)
    output_scales /= output_scales.max()
    strongest = (sizes / output_scales[:, None]).max(axis=0)
    input_scales = np.ones(responses.shape[2])
    input_scales[:mvs] /= np.where(strongest > 0, strongest, 1)
    return output_scales, input_scales


def choose_tuning(
    responses: Array,
    output_scales: Array,
    input_scales: Array,
    mvs: int,
    suppression: float,
    horizon: int | None = None,
    control_horizon: int | None = None,
) -> GpcTuning:
    """For unit step responses (operating points, scans, outputs, inputs), the mvs first.

    `input_scales` are usual sizes of moves: an input that does little for its size is not made
    cheap by that. Raises ValueError if the loop would run away on the model itself.
    """
    scaled = responses / output_scales[:, None] * input_scales
    settling = _settling(scaled[..., :mvs])
    typical = np.median(scaled[..., :mvs], axis=0)

    def try_out(response: Array, scans: int) -> _Loop:
        weights = _weights(scaled[:, :scans], mvs, suppression)[:mvs]
        return _closed_loop(response, scans, _moves(scans, control_horizon), weights)

    usual = {min(round(settling * factor), MAX_HORIZON) for factor in _HORIZONS}
    loops = {scans: try_out(typical, scans) for scans in ([horizon] if horizon else sorted(usual))}
    steady = {scans: loop for scans, loop in loops.items() if not loop.runs_away}
    errors = {scans: loop.error for scans, loop in (steady or loops).items()}
    chosen = min(scans for scans in errors if errors[scans] <= _NEAR_BEST * min(errors.values()))
    # In a nonlinear model it may be a matter of one region, which the loop leaves.
    regions = scaled[:: max(len(scaled) // 4, 1), ..., :mvs]
    if not steady and all(try_out(region, chosen).runs_away for region in regions):
        remedy = "raise `horizon`, or leave it out" if horizon else "use a longer scan period"
        raise ValueError(
            f"with a horizon of {chosen} scans the mvs would run away to their limits, as the "
            f"model's response starts the wrong way or does not last: {remedy}"
        )
    weights = _weights(scaled[:, :chosen], mvs, suppression) / input_scales**2
    return GpcTuning(chosen, _moves(chosen, control_horizon), settling, output_scales, weights)


def _moves(horizon: int, given: int | None) -> int:
    return min(given, horizon) if given else max(1, min(_MOVES, horizon // 2))


def _settling(responses: Array) -> int:
    """The dead time and most of the rise of the slowest pair that matters."""
    scans = 10
    for output in responses.transpose(2, 3, 0, 1):
        sizes = np.median(abs(output).max(axis=2), axis=1)
        for pair in output[sizes > _MATTERS * sizes.max()]:
            delay, rise = np.median([response_time(response) for response in pair], axis=0)
            scans = max(
                scans, int(delay + np.clip(0.7 * (rise - delay), _SHORTEST_RISE, _LONGEST_RISE))
            )
    return min(scans, MAX_HORIZON)


def _weights(responses: Array, mvs: int, suppression: float) -> Array:
    effects = (responses**2).sum(axis=(1, 2)).mean(axis=0)
    if not effects[:mvs].any():
        raise ValueError(
            f"no mv has an effect on a cv within the horizon of {responses.shape[1]} scans"
        )
    # An input whose effect differs much between operating points is the one to rely on least.
    steadiness = (responses.mean(axis=0) ** 2).sum(axis=(0, 1)) / np.maximum(effects, 1e-300)
    effects = np.maximum(effects, _WEAKEST * effects[:mvs].max())
    # Real dead times vary, long ones by more, and a tight loop cannot bear that.
    dead_times = np.maximum(np.argmax(responses.any(axis=(0, 2)), axis=0), 1)
    parts = np.maximum(suppression, np.minimum(SUPPRESSION * dead_times**2, _MOST_SUPPRESSION))
    return np.asarray(parts * effects / np.maximum(steadiness, _LEAST_STEADINESS))


def _closed_loop(response: Array, horizon: int, moves: int, weights: Array) -> _Loop:
    """After a step of each setpoint, without limits, noise or model error."""
    outputs, inputs = response.shape[1:]
    dynamic = dynamic_matrix(response[:horizon], moves).reshape(horizon * outputs, -1)
    hessian = dynamic.T @ dynamic + np.diag(np.tile(weights, moves))
    gain = np.linalg.solve(hessian, dynamic.T)[:inputs]
    # Sums of an unstable response are exact only while it is of moderate size.
    sizes = abs(response).max(axis=(1, 2))
    scans = int(np.sum(sizes < 1e8 * sizes[:horizon].max())) - horizon
    if scans < RESPONSE_SCANS - MAX_HORIZON:
        return _Loop(0.0, False)
    effects = response.reshape(-1, inputs)
    errors = np.tile(np.eye(outputs), (len(response), 1))
    steps = []
    for scan in range(RESPONSE_SCANS - MAX_HORIZON):
        coming = errors[scan * outputs :]
        step = np.clip(gain @ coming[: horizon * outputs], -1e30, 1e30)
        coming -= effects[: len(coming)] @ step
        steps.append(abs(step).max())
    # The error alone does not tell: ever larger moves can keep it small, until they meet a limit.
    _, _, earlier, last = np.reshape(steps, (4, -1)).max(axis=1)
    error = float(abs(errors[: len(steps) * outputs]).sum())
    return _Loop(error, bool(last >= earlier and last > 1e-5 * steps[0]))
