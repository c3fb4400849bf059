"""The function behind a `Learned` parameter."""

from collections.abc import Sequence
from itertools import product
from math import prod


class Curve:
    """A sum of Chebyshev polynomials over the box from `low` to `high`, constant outside it.

    It is cubic in one or two arguments and quadratic in more, so it has at most 15 weights.
    """

    def __init__(
        self, low: Sequence[float], high: Sequence[float], weights: Sequence[float] = ()
    ) -> None:
        self.low, self.high = list(low), list(high)
        degree = 3 if len(low) <= 2 else 2
        self._orders = [o for o in product(range(degree + 1), repeat=len(low)) if sum(o) <= degree]
        self.weights = list(weights) or [0.0] * len(self._orders)
        if len(self.weights) != len(self._orders):
            raise ValueError(f"expected {len(self._orders)} weights, found {len(self.weights)}")

    def prior(self) -> list[float]:
        """The expected size of each weight beside the first: higher orders matter less."""
        return [0.5 ** max(sum(order) - 1, 0) for order in self._orders]

    def terms(self, arguments: tuple[float, ...]) -> list[float]:
        """What each weight multiplies."""
        tables = []
        for value, low, high in zip(arguments, self.low, self.high, strict=True):
            z = min(max(2 * (value - low) / (high - low) - 1, -1), 1) if high > low else 0.0
            tables.append((1.0, z, 2 * z * z - 1, (4 * z * z - 3) * z))
        return [prod(map(tuple.__getitem__, tables, order)) for order in self._orders]
