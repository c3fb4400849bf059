"""When a sample becomes the centre of a rule: potentials, and Banisaeid's criteria A to G."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..common.arrays import Array

Criterion: TypeAlias = Literal["A", "B", "C", "D", "E", "F", "G", "simplified"]
Verdict: TypeAlias = Literal["keep", "add", "replace"]

NOVEL = 0.5  # criterion F: the distance in radii beyond which a rule no longer covers a sample


@dataclass
class Moments:
    """The running mean and variance, which are all that scatter and potential need."""

    count: int
    mean: Array
    variance: Array

    def add(self, sample: Array) -> None:
        self.count += 1
        step = sample - self.mean
        self.mean = self.mean + step / self.count
        self.variance = self.variance + (step * (sample - self.mean) - self.variance) / self.count

    def scatter(self, points: Array, scale: Array) -> Array:
        """The mean squared distance from each point to all samples so far, in units of `scale`."""
        squares: Array = ((points - self.mean) ** 2 + self.variance) / scale**2
        return np.asarray(squares.sum(-1))

    def potential(self, points: Array, scale: Array) -> Array:
        """The Cauchy potential: near 1 where the samples are dense."""
        return 1 / (1 + self.scatter(points, scale))


def judge(criterion: Criterion, potential: float, potentials: Array, distances: Array) -> Verdict:
    """What a sample does to the rules, given their potentials and its distances in radii.

    "replace" moves the nearest rule's centre to the sample.
    """
    nearest = int(np.argmin(distances))
    distance, highest = distances[nearest], potentials.max()
    informative, close = potential > highest, distance < 0.5
    match criterion:
        case "A":
            close = potential / highest - distance >= 1
        case "B":
            informative |= 0.5 < potential / highest < 0.675
        # The least scatter is the highest potential, so the simplified test is that of C.
        case "C" | "simplified":
            informative |= potential < potentials.min()
        case "D":
            informative |= potential < potentials.min()
            close |= distance > 0.85
        case "E":
            close = potentials[nearest] / highest + distance < 1
        case "F":
            informative = distance >= NOVEL
    if not informative:
        return "keep"
    return "replace" if close else "add"


def redundant(centres: Array, radii: Array, potentials: Array) -> int | None:
    """The weaker of the two closest rules, if it is too close for its potential."""
    if len(centres) < 2:
        return None
    gaps = np.linalg.norm(2 * (centres[:, None] - centres) / (radii[:, None] + radii), axis=-1)
    np.fill_diagonal(gaps, np.inf)
    pair = np.unravel_index(np.argmin(gaps), gaps.shape)
    weaker = int(min(pair, key=lambda rule: potentials[rule]))
    return weaker if gaps[pair] / NOVEL + potentials[weaker] / potentials.max() < 1 else None
