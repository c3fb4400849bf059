"""The `netddr` plugin."""

from typing import Annotated, Final, Literal

import numpy as np
from pydantic import Field

from sidecut.agent.sdk import Settings, Tag

from .model import Architecture
from .plugin import MOST_TAGS, Reconciliation, Tags, distinct
from .recurrent.network import flatten
from .recurrent.paper_netddr import NetDdrNetwork
from .state_space.dynamics import Dynamics

MOST_WEIGHTS = 3000


class NetDdrSettings(Settings):
    measured: Annotated[list[Tag], Field(min_length=1, max_length=MOST_TAGS)]
    """The noisy measurements. Each gives an output of the same name."""
    inputs: list[Tag] = Field(default=[], max_length=8)
    """What drives the process and is known without much noise, such as setpoints."""
    reference: list[Tag] = Field(default=[])
    """A precise tag for each of `measured`, in the same order. Read only in training; where there
    is none, the network learns from the measurement itself."""
    form: Literal["corrected", "paper"] = "corrected"
    """"corrected" learns the process with its unmeasured disturbances, and weighs the sensors as
    a Kalman filter does. "paper" is the network of Farzi et al., which learns the filter itself."""
    delays: Annotated[int, Field(ge=1, le=10)] = 2
    """How many past scans of measurements, estimates and inputs the network sees. Raise it for a
    process with dead time."""
    layers: Annotated[int, Field(ge=1, le=8)] = 1
    """The number of hidden layers."""
    neurons: Annotated[int, Field(ge=1, le=32)] = 12
    """The size of each hidden layer."""


class NetDdr(Reconciliation[NetDdrSettings]):
    """Takes the noise out of measurements with the help of the process's inputs.

    The estimate is f + g · u, where the networks f and g see past measurements, estimates and
    inputs. A spiking, stuck or biased sensor is named in an event and left out.
    """

    def setup(self) -> None:
        settings = self.settings
        distinct([*settings.measured, *settings.inputs])
        if settings.reference and len(settings.reference) != len(settings.measured):
            raise ValueError(
                f"`reference` has {len(settings.reference)} tags and `measured` has "
                f"{len(settings.measured)}: give one for each, in the same order, or none. For a "
                "measurement without a reference, repeat its own name"
            )
        ones = np.ones(len(settings.measured))
        sizes = (len(settings.inputs), settings.delays, settings.layers, settings.neurons)
        random = np.random.default_rng(0)
        if settings.form == "paper":
            weights = NetDdrNetwork(ones, ones, *sizes).first_weights(ones, random)
        else:
            weights = Dynamics.of(len(ones), *sizes).first_weights(random)
        count = len(flatten(weights))
        if count > MOST_WEIGHTS:
            raise ValueError(
                f"the network would have {count} weights, and training can handle {MOST_WEIGHTS}: "
                "use fewer delays, layers or neurons, or split the tags between two plugins"
            )
        super().setup()

    def tags(self) -> Tags:
        return Tags(self.settings.measured, self.settings.inputs, self.settings.reference)

    def architecture(self) -> Architecture:
        settings = self.settings
        kind: Final = "paper_netddr" if settings.form == "paper" else "netddr"
        return Architecture(kind, settings.neurons, settings.delays, settings.layers)
