"""Which states the measurements can see, whatever their units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ...common.arrays import Array
from .system import System

TOLERANCE = 1e-7
"""A direction counts as new if this share of it is left; differences are good to about 1e-10."""


@dataclass(frozen=True)
class Observability:
    rank: int
    unseen: list[int]
    """The states that the measurements do not determine."""
    detectable: bool
    """Whether errors in those die out by themselves."""


def observability(pairs: Sequence[tuple[Array, Array]], discrete: bool = False) -> Observability:
    """Judge a system that inputs can switch between the pairs (A, C); a linear one has one pair."""
    size = len(pairs[0][0])
    # The shift changes no rank, but keeps a short sample time from hiding the dynamics.
    pairs = [(a - np.eye(size) * discrete, c) for a, c in pairs]
    magnitudes = [np.abs(matrices).sum(axis=0) for matrices in zip(*pairs, strict=True)]
    states, channels = _natural_units(*magnitudes)
    dynamics = [a * states / states[:, None] for a, _ in pairs]
    seen = seen_directions(dynamics, np.vstack([c * states / channels[:, None] for _, c in pairs]))
    if len(seen) == size:
        return Observability(size, [], True)
    hidden = null_space(seen) if len(seen) else np.eye(size)
    poles = np.linalg.eigvals(hidden.T @ dynamics[0] @ hidden)
    margin = 1e-9 * np.linalg.norm(np.abs(hidden.T) @ np.abs(dynamics[0]) @ np.abs(hidden))
    decay = 1 - np.abs(1 + poles) if discrete else -poles.real
    unseen = np.flatnonzero(np.linalg.norm(hidden, axis=1) > 10 * TOLERANCE).tolist()
    return Observability(len(seen), unseen, bool((decay > margin).all()))


def seen_directions(dynamics: Sequence[Array], jacobian: Array) -> Array:
    """Orthonormal rows that span C, CA, CA², ..., found without forming the powers of A."""
    size = jacobian.shape[1]
    basis = np.empty((0, size))
    waiting = [(row, np.linalg.norm(row)) for row in jacobian]
    while waiting and len(basis) < size:
        row, magnitude = waiting.pop(0)
        for _ in range(2):
            row = row - basis.T @ (basis @ row)
        if (length := np.linalg.norm(row)) > TOLERANCE * magnitude:
            row = row / length
            basis = np.vstack([basis, row])
            # Rounding leaves traces in the row, which must not pass for a direction either.
            waiting += [
                (row @ a, np.linalg.norm((np.abs(row) + 1e-7) @ np.abs(a))) for a in dynamics
            ]
    return basis


def _natural_units(a: Array, c: Array) -> tuple[Array, Array]:
    """Units for states and channels that make the entries of |A| and of |C| most alike.

    This is a least-squares fit of logarithms, so any change of units is undone exactly.
    """
    size = len(a)
    both = np.vstack([a, c])
    rows, columns = np.nonzero(both)
    design = np.zeros((len(rows), len(both) + 1))
    entries = np.arange(len(rows))
    design[entries, rows] += 1
    design[entries, columns] -= 1
    design[rows < size, -1] = 1  # The unit of time.
    units = np.exp(np.linalg.lstsq(design, np.log(both[rows, columns]))[0])
    return units[:size], units[size:-1]


def require_observable(system: System, channels: Sequence[str], open_loop: Sequence[str]) -> None:
    """Raise ValueError unless the first channels see every state that is not in `open_loop`."""
    found = max(
        (
            observability([(a, c[: len(channels)]) for a, c in pairs], bool(system.sample_time))
            for pairs in system.linearisations()
        ),
        key=lambda result: result.rank,
    )
    unseen = [system.names[index] for index in found.unseen]
    if found.detectable and set(unseen) <= set(open_loop):
        return
    listed = ", ".join(f'"{name}"' for name in unseen)
    remedy = (
        f"Errors there die out by themselves, so open_loop = [{listed}] accepts values that rest "
        "on the model alone; or measure more"
        if found.detectable
        else "Errors there would never die out: measure more, or estimate less"
    )
    raise ValueError(
        f"{', '.join(unseen)} cannot be seen from {', '.join(dict.fromkeys(channels))} "
        f"(observability rank {found.rank} of {len(system.names)}). {remedy}"
    )
