"""Clarke's polynomial form of the GPC prediction, for one output and one input.

The plugins predict in state-space form. This one is an independent check on that.
"""

import numpy as np

from sidecut.plugins.common.arrays import Array
from sidecut.plugins.control.mpc.move_qp import Prediction


def solve_diophantine(a: Array, ahead: int) -> tuple[Array, Array]:
    """E and F such that 1 = E · (1 − q⁻¹) A + q^(−ahead) F, by long division."""
    divisor = np.convolve(a, [1, -1])
    quotient, remainder = np.zeros(ahead), np.eye(1, len(divisor))[0]
    for power in range(ahead):
        quotient[power] = remainder[0]
        remainder = np.append((remainder - remainder[0] * divisor)[1:], 0)
    return quotient, remainder[:-1]


def carima_prediction(
    a: Array, b: Array, outputs: Array, past_moves: Array, scans: int, moves: int
) -> Prediction:
    """For A y(k) = B u(k − 1) + e(k) / (1 − q⁻¹).

    `outputs` are y(k), y(k − 1), … and `past_moves` Δu(k − 1), Δu(k − 2), …
    """
    free, dynamic = np.zeros((scans, 1)), np.zeros((scans, 1, moves, 1))
    for ahead in range(1, scans + 1):
        e, f = solve_diophantine(a, ahead)
        g = np.convolve(e, b)
        free[ahead - 1] = f @ outputs[: len(f)] + g[ahead:] @ past_moves[: len(b) - 1]
        dynamic[ahead - 1, 0, :ahead, 0] = g[:ahead][::-1][:moves]
    return Prediction(free, dynamic)
