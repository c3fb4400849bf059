"""A Takagi-Sugeno rule base: fuzzy regions, each with a linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.arrays import Array, Indices


@dataclass
class RuleBase:
    """y = Σ λᵢ(x) · [x, 1] θᵢ, where λ are the rules' activations divided by their sum.

    Inputs x are (..., inputs). A membership is exp(−d²), or 1 / (1 + d²) if `cauchy`, where d is
    the distance from the centre in radii; a rule's activation is the product of its memberships.
    """

    premises: Indices
    """The inputs that the regions are drawn over."""
    centres: Array
    """(rules, premises)."""
    radii: Array
    """(rules, premises)."""
    consequents: Array
    """θ, (rules, inputs + 1, outputs). The constant comes last."""
    cauchy: bool = False

    def __len__(self) -> int:
        return len(self.centres)

    def offsets(self, x: Array) -> Array:
        """d, (..., rules, premises)."""
        return (x.take(self.premises, -1)[..., None, :] - self.centres) / self.radii

    def weights(self, x: Array) -> Array:
        """λ, (..., rules). Far from every rule, the nearest takes over."""
        return self._weights(self.offsets(x))

    def regressors(self, x: Array) -> Array:
        """ψ, (..., rules · (inputs + 1)), such that y = ψ θ with the rules' θ stacked."""
        psi = self.weights(x)[..., None] * extended(x)[..., None, :]
        return psi.reshape(*x.shape[:-1], psi.shape[-2] * psi.shape[-1])

    def predict(self, x: Array) -> Array:
        """y, (..., outputs)."""
        return self.regressors(x) @ self.consequents.reshape(-1, self.consequents.shape[2])

    def linearise(self, x: Array, *, blend_only: bool = False) -> tuple[Array, Array]:
        """y (samples, outputs) and ∂y/∂x (samples, inputs, outputs) at x (samples, inputs).

        With `blend_only` the slopes are the rules' own, weighted by λ: the change of λ with x is
        left out.
        """
        weights, log_slopes, local, y = self._parts(x)
        rules, size, outputs = self.consequents.shape
        slopes = (weights @ self.consequents.reshape(rules, -1)).reshape(-1, size, outputs)[:, :-1]
        if not blend_only:
            spread = weights[:, :, None] * (local - y[:, None])
            slopes[:, self.premises] -= log_slopes.transpose(0, 2, 1) @ spread
        return y, slopes

    def premise_gradients(self, x: Array) -> tuple[Array, Array]:
        """∂y/∂centres and ∂y/∂radii at one x, both (rules, premises, outputs)."""
        weights, log_slopes, local, y = self._parts(x[None])
        by_centre = log_slopes[0, :, :, None] * (weights[0, :, None] * (local[0] - y))[:, None]
        return by_centre, by_centre * self.offsets(x)[:, :, None]

    def rescaled(self, origin: Array, scale: Array) -> "RuleBase":
        """The same rules for values origin + scale · (x, y)."""
        size = self.consequents.shape[1] - 1
        divisor = np.where(scale[:size] > 0, scale[:size], np.inf)
        slopes = self.consequents[:, :-1] / divisor[:, None] * scale[size:]
        constants = self.consequents[:, -1] * scale[size:] + origin[size:] - origin[:size] @ slopes
        return RuleBase(
            self.premises,
            origin[self.premises] + scale[self.premises] * self.centres,
            divisor[self.premises] * self.radii,
            np.concatenate([slopes, constants[:, None]], axis=1),
            self.cauchy,
        )

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[tuple[str, str]]:
        """The "if" and the "then" of each rule, as text."""
        lines = []
        for centre, radii, theta in zip(self.centres, self.radii, self.consequents, strict=True):
            regions = [
                f"{inputs[index]} is {middle:.5g} ± {radius:.4g}"
                for index, middle, radius in zip(self.premises, centre, radii, strict=True)
                if np.isfinite(radius)
            ]
            equations = [
                f"{output} = {column[-1]:.6g}"
                + "".join(
                    f" {'-' if slope < 0 else '+'} {abs(slope):.6g} {name}"
                    for slope, name in zip(column[:-1], inputs, strict=True)
                )
                for output, column in zip(outputs, theta.T, strict=True)
            ]
            lines.append((" and ".join(regions) or "always", "; ".join(equations)))
        return lines

    def stored(self) -> dict[str, Any]:
        return {
            "premises": self.premises,
            "centres": self.centres,
            "radii": self.radii,
            "consequents": self.consequents,
            "cauchy": self.cauchy,
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "RuleBase":
        keys = ("premises", "centres", "radii", "consequents", "cauchy")
        return cls(*(stored[key] for key in keys))

    def _weights(self, offsets: Array) -> Array:
        squares = offsets * offsets
        exponents = (np.log1p(squares) if self.cauchy else squares).sum(-1)
        activations: Array = np.exp(exponents.min(-1, keepdims=True) - exponents)
        activations /= activations.sum(-1, keepdims=True)
        return activations

    def _parts(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """λ, ∂log(activation)/∂centre, each rule's own output, and y."""
        offsets = self.offsets(x)
        weights = self._weights(offsets)
        log_slopes = 2 * offsets / self.radii
        if self.cauchy:
            log_slopes /= 1 + offsets * offsets
        local = (x @ self.consequents[:, :-1]).transpose(1, 0, 2) + self.consequents[:, -1]
        return weights, log_slopes, local, (weights[:, None] @ local)[:, 0]


def extended(x: Array) -> Array:
    """[x, 1]."""
    return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)
