"""The keys that the observer plugins share."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeAlias, TypeVar

import numpy as np
from pydantic import Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag

from sidecut.agent.sdk import Duration, Lab, Settings

from ..common.arrays import Array
from .systems.system import override, square_root

Matrix: TypeAlias = list[list[float]]
NumberT = TypeVar("NumberT")
# With the discriminator, a mistake is reported for the form that was used and not for both.
Noise: TypeAlias = Annotated[
    Annotated[dict[str, NumberT], Tag("dict")] | Annotated[Matrix, Tag("list")],
    Discriminator(lambda given: "list" if isinstance(given, list) else "dict"),
]
PositiveDuration: TypeAlias = Annotated[Duration, Field(gt=0)]


class ObserverSettings(Settings):
    initial: dict[str, float] = Field(default_factory=dict)
    """The first estimate of each state. Default: its typical value or operating point."""
    spread: dict[str, PositiveFloat] = Field(default_factory=dict)
    """How far each state may be from `initial`. Default: as the model says, else a tenth of it."""
    measurement_noise: Noise[PositiveFloat] = Field(default_factory=dict)
    """The standard deviation of each of `measured`, or their covariance matrix R.

    Default: 1 % of the spread of what is measured.
    """
    open_loop: list[str] = Field(default_factory=list)
    """States that the measurements cannot see, and that may follow the model alone."""
    labs: dict[str, Lab] = Field(default_factory=dict)
    """For a state or measurement of the model, the lab property that gives its value."""
    lab_horizon: PositiveDuration | None = None
    """How long after sampling a result can be applied or undone. Default: 24h or 20,000 scans."""
    input_timing: Literal["previous", "present"] = "previous"
    """Which scan's inputs acted between two scans: "present" if a controller here sets them."""
    max_gap: PositiveDuration | None = None
    """Outputs turn bad after this long without an input or any measurement. Default: 30 scans."""
    settling: Duration | None = None
    """Outputs are uncertain for this long after a start, gap or jump.

    Default: 10 scans for the Kalman filters, and three response times for the others.
    """
    spike_limit: Annotated[float, Field(ge=3, le=1e100)] = 30
    """A reading this many times further from its prediction than usual is left out, up to twice."""


class FilterSettings(ObserverSettings):
    process_noise: Noise[NonNegativeFloat] = Field(default_factory=dict)
    """The standard deviation that each state gains unforeseen in one `time_unit` or `sample_time`.

    Or the covariance matrix Q for that time. Default: 1 % of the spread in one scan.
    """
    lab_noise: dict[str, PositiveFloat] = Field(default_factory=dict)
    """The standard deviation of each of `labs`. Default: 1 % of the spread of what is measured."""


class ResponseSettings(ObserverSettings):
    response_time: PositiveDuration | None = None
    """The time constant with which errors are corrected; shorter is noisier. Default: 10 scans."""


def noise_root(
    key: str, given: dict[str, float] | Matrix, names: Sequence[str], defaults: Array
) -> Array:
    """G, where GᵀG is the covariance that a table of deviations or a matrix describes."""
    if isinstance(given, dict):
        return np.diag(override(key, given, names, defaults))
    if len(given) != len(names) or any(len(row) != len(names) for row in given):
        raise ValueError(f"`{key}` needs a row and a column for each of {', '.join(names)}")
    covariance = np.array(given)
    root = square_root(covariance)
    scale = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(root.T @ root - covariance) > 1e-6 * np.outer(scale, scale)).any():
        raise ValueError(f"`{key}` is no covariance: it must be symmetric and not indefinite")
    return root
