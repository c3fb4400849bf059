"""Gains L (n, m) that place the poles of (I − L H) Φ, the map from one error to the next.

`transition` is Φ (n, n) and `jacobian` is H (m, n), with each state in units of its spread and each
channel in units of its noise.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import schur

from ...common.arrays import Array
from ..systems.observability import seen_directions
from ..systems.system import ModelFailure

VISIBLE = 1.0  # standard deviations of noise that an error of one spread must cause to be corrected
LARGEST_GAIN = 0.3  # of a state's spread, for one standard deviation of noise
NEUTRAL = 1 + 1e-9
"""A pole at 1 is no fault of the gain: constant states that cannot be seen just now have one."""


def radius(matrix: Array) -> float:
    """The size of the largest eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def placed_gain(transition: Array, jacobian: Array, poles: Sequence[complex]) -> Array:
    """Place the first of `poles` (z-plane, conjugates adjacent) on the modes that can be seen."""
    # Importing scipy.signal takes most of a second, which the other gains need not pay.
    from scipy.signal import place_poles

    # A mode that dies within the step needs no correction, and could take none.
    _, vectors, count = schur(transition, sort=lambda real, imag: math.hypot(real, imag) > 1e-6)
    basis = vectors[:, :count].T
    change, ahead = transition - np.eye(len(transition)), jacobian @ transition
    basis = seen_directions([basis @ change @ basis.T], ahead @ basis.T) @ basis
    if not len(basis):
        return np.zeros(jacobian.T.shape)
    change = basis @ change @ basis.T
    # Sensors that repeat each other are merged: the placement needs independent ones.
    left, sizes, right = np.linalg.svd(ahead @ basis.T, full_matrices=False)
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    wanted = np.array(poles[: len(basis)], dtype=complex)
    if wanted.imag.sum():
        wanted[-1] = abs(wanted[-1])  # Its partner was cut off.
    try:
        with warnings.catch_warnings():
            # It warns if the gain is not yet the most robust one; the poles are right anyway.
            warnings.simplefilter("ignore")
            result = place_poles(change.T, right[:rank].T, _apart(wanted - 1, rank), maxiter=5)
        placed = result.gain_matrix.T
        if radius(np.eye(len(change)) + change - placed @ right[:rank]) < 1:
            gain: Array = basis.T @ placed @ (left[:, :rank] / sizes[:rank]).T
            return gain
    except ValueError:
        pass
    raise ModelFailure(
        "the poles cannot be placed, as some states are barely visible: use `response_time`"
    )


def _apart(poles: Any, allowed: int) -> Any:
    """SciPy places a pole at most once per sensor, so further copies are each made 1 % slower."""
    placed: list[complex] = []
    for pole in poles[poles.imag >= 0]:
        while sum(abs(pole - other) < 1e-3 * abs(pole) for other in placed) >= allowed:
            pole *= 0.99
        placed.append(pole)
    return np.array(placed + [pole.conjugate() for pole in placed if pole.imag])


def pole_shifting_gain(transition: Array, jacobian: Array, decay: float, order: int) -> Array:
    """Multiply the poles by `decay`, as far as the observability map is well conditioned.

    The map holds each measurement and its differences, at most `order` rows for each. Rows are
    dropped from its end until the gain is stable and moderate. What the map leaves out follows
    the model alone.
    """
    # Independent mixtures of the channels, the most telling first.
    left, sizes, right = np.linalg.svd(jacobian @ transition, full_matrices=False)
    # Differences per response time, so that all rows of the map are comparable.
    change = (transition - np.eye(len(transition))) / (1 - decay)
    chain = _chain(change, right * sizes[:, None], order)
    best, least = np.zeros(jacobian.T.shape), radius(transition)
    while chain:
        mixed = _ackermann(chain, change, decay)
        gain: Array = mixed @ left[:, : mixed.shape[1]].T
        largest = radius(transition - gain @ jacobian @ transition)
        if largest <= NEUTRAL and (len(chain) == 1 or np.abs(gain).max() <= LARGEST_GAIN):
            return gain
        # An unstable plant needs the most stable gain, however large that is.
        if largest < least > NEUTRAL:
            best, least = gain, largest
        chain.pop()
    return best


def _chain(change: Array, jacobian: Array, order: int) -> list[tuple[int, Array]]:
    """The rows of the map with their channels: all measurements, then first differences, ..."""
    chain: list[tuple[int, Array]] = []
    basis = np.empty((0, len(change)))
    waiting = [(channel, row, 1) for channel, row in enumerate(jacobian)]
    while waiting:
        channel, row, depth = waiting.pop(0)
        new = row - basis.T @ (basis @ row)
        length = math.sqrt(new @ new)
        if length > max(VISIBLE if chain else 1e-3, 1e-6 * math.sqrt(row @ row)):
            chain.append((channel, row))
            basis = np.vstack([basis, new / length])
            if depth < order:
                waiting.append((channel, row @ change, depth + 1))
    return chain


def _ackermann(chain: list[tuple[int, Array]], change: Array, decay: float) -> Array:
    """Ackermann's formula for several channels, in the coordinates that the chain defines.

    The error gets the block-companion form of decay · Φ, so the model's couplings are kept.
    """
    forward, identity = np.array([row for _, row in chain]), np.eye(len(chain))
    inverse = np.linalg.solve(forward @ forward.T, forward).T
    reduced = forward @ change @ inverse
    # An unstable pole is first mirrored into the unit circle, and the others go along.
    factor = decay / max(radius(identity + (1 - decay) * reduced), 1) ** 2
    wanted = factor * reduced - identity * ((1 - factor) / (1 - decay))
    # Each channel's last coordinate generates as many basis vectors as the channel has rows.
    ends = {channel: place for place, (channel, _) in enumerate(chain)}
    own, target, last = (identity[list(ends.values())] for _ in range(3))
    own_basis, target_basis = [], []
    for channel, _ in chain:
        own_basis.append(own[channel].copy())
        target_basis.append(target[channel].copy())
        last[channel] = own[channel]
        own[channel], target[channel] = reduced @ own[channel], wanted @ target[channel]
    moves = own - np.linalg.solve(np.transpose(target_basis), target.T).T @ own_basis
    gain: Array = inverse @ np.linalg.solve(last[:, : len(ends)], moves).T * (1 - decay)
    return gain


def switching_gain(transition: Array, jacobian: Array, gain: Array, shares: Array) -> Array:
    """What to add to `gain` to remove `shares` (m,) of the output errors that it leaves.

    It acts along the columns of `gain`, and is 0 unless the sum is stable and moderate.
    """
    direct = jacobian @ gain
    extra: Array = gain @ np.linalg.pinv(direct, 1e-2) @ (np.eye(len(direct)) - direct) * shares
    closed = transition - (gain + extra) @ jacobian @ transition
    return extra if np.abs(extra).max() <= LARGEST_GAIN and radius(closed) <= NEUTRAL else 0 * extra
