"""The measurement update that the linear and the NARX observer share."""

import numpy as np

from ...common.arrays import Array


def kalman_update(covariance: Array, h: Array, innovation: float) -> tuple[Array, Array]:
    """The state's correction and the new P, for one reading of h x with noise of variance 1."""
    direction = covariance @ h
    gain = direction / (h @ direction + 1)
    updated = covariance - np.outer(gain, direction)
    return gain * innovation, (updated + updated.T) / 2
