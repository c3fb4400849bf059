"""Classical data reconciliation, where the balances are the steps of a linear process."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...common.arrays import Array

_BATCH = 50
"""Rows of J that are made at once: few enough to stay in the cache."""


class BandedSmoother:
    """States s (rows + 1, size) with independent errors, tied by s(k + 1) = F(k) s(k) + noise.

    The balances are A s, whose row k is s(k + 1) − F(k) s(k). With the states' `variance` V and
    the balances' `noise` Q, both diagonal, an imbalance has the covariance G = A V Aᵀ + Q. That
    is block tridiagonal, so all the work here grows only linearly with the rows.
    """

    def __init__(self, transition: Array, variance: Array, noise: Array) -> None:
        from scipy.linalg import cholesky_banded

        self._transition, self._variance = transition, variance
        rows, size = noise.shape
        weighted = transition * variance[:-1, None]
        columns = np.zeros((rows, size, 3 * size + 1))
        blocks = self._blocks(columns)
        blocks[:, :, :size] = weighted @ transition.transpose(0, 2, 1)
        blocks[:-1, :, size:] = -weighted[1:].transpose(0, 2, 1)
        columns[:, :, 0] += noise + variance[1:]
        band = columns[:, :, : 2 * size].reshape(-1, 2 * size).T
        self._root = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._root[0]).sum())
        """That of G."""

    @staticmethod
    def _blocks(columns: Array) -> Array:
        """A view of LAPACK's band storage as [block column, column, row from the block's top]."""
        rows, size, width = columns.shape
        sheared = columns.reshape(rows, -1)[:, : size * (width - 1)].reshape(rows, size, -1)
        return sheared[:, :, : 2 * size]

    def balances(self, states: Array) -> Array:
        """A s."""
        found: Array = states[1:] - np.einsum("kij,kj->ki", self._transition, states[:-1])
        return found

    def solve(self, imbalance: Array) -> Array:
        """G⁻¹ times an imbalance: the multipliers of the balances."""
        from scipy.linalg import cho_solve_banded

        found: Array = cho_solve_banded((self._root, True), imbalance.ravel(), check_finite=False)
        return found.reshape(imbalance.shape)

    def adjustment(self, imbalance: Array) -> Array:
        """The likeliest change of the states that have this imbalance: −V Aᵀ G⁻¹ imbalance."""
        multipliers = self.solve(imbalance)
        pull = np.zeros_like(self._variance)
        pull[:-1] = np.einsum("kij,ki->kj", self._transition, multipliers)
        pull[1:] -= multipliers
        return self._variance * pull

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """For G = L Lᵀ: the inverses of the diagonal blocks of L, and the blocks below those."""
        rows, size, _ = self._transition.shape
        columns = np.zeros((rows, size, 3 * size + 1))
        columns[:, :, : 2 * size] = self._root.T.reshape(rows, size, -1)
        blocks = self._blocks(columns).transpose(0, 2, 1)
        return np.linalg.inv(blocks[:, :size]).astype(np.float64), blocks[:-1, size:]

    def log_determinant_slopes(self) -> tuple[Array, Array]:
        """The derivatives of `log_determinant` by the transitions and by the noise."""
        inverses, below = self._factors
        carry = below @ inverses[:-1]
        # The diagonal blocks of G⁻¹, by Takahashi's recurrence.
        blocks = inverses.transpose(0, 2, 1) @ inverses
        for row in reversed(range(len(carry))):
            blocks[row] += carry[row].T.dot(blocks[row + 1]).dot(carry[row])
        slope = blocks @ self._transition
        slope[1:] += blocks[1:] @ carry
        return 2 * slope * self._variance[:-1, None], np.einsum("kii->ki", blocks)

    def curvature(
        self, columns: Callable[[slice, Array], Array], piece: int, random: np.random.Generator
    ) -> Array:
        """Jᵀ G⁻¹ J, where `columns(rows, mix)` is mix times those rows of J.

        L⁻¹ J is made `piece` rows at a time, and the pieces are added up with random signs. That
        keeps time and memory small, and is exact on average.
        """
        inverses, below = self._factors
        carry = np.concatenate([0 * below[:1], inverses[1:] @ below])
        shape = columns(slice(1), inverses[:1]).shape[1:]
        sketch, last = np.zeros((min(piece, len(carry)), *shape)), np.zeros(shape)
        for first in range(0, len(carry), _BATCH):
            rows = slice(first, first + _BATCH)
            for row, own in enumerate(columns(rows, inverses[rows]), first):
                last = own - carry[row].dot(last)
                sketch[row % piece] += last if random.random() < 0.5 else -last
        flat = sketch.reshape(-1, sketch.shape[2])
        return flat.T @ flat
