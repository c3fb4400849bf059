"""The `elman` plugin."""

from typing import Annotated, Literal

from pydantic import Field

from sidecut.agent.sdk import Settings, Tag

from .model import Architecture
from .plugin import MOST_TAGS, Reconciliation, Tags, distinct


class ElmanSettings(Settings):
    inputs: Annotated[list[Tag], Field(min_length=1, max_length=MOST_TAGS)]
    """The noisy measurements of one unit. Each gives an output of the same name."""
    form: Literal["corrected", "paper"] = "corrected"
    """"corrected" also uses the present measurement. "paper" is the network of Karjala et al.,
    which gives its prediction alone and makes a stepped signal noisier."""
    neurons: Annotated[int, Field(ge=1, le=32)] = 3
    """The size of the hidden layer, and so of the context."""


class Elman(Reconciliation[ElmanSettings]):
    """Takes the noise out of related measurements, with no model and no true values.

    A recurrent network learns from the history to predict the next measurements; noise is what
    it cannot predict. A spiking, stuck or biased sensor is named in an event and left out.
    """

    def setup(self) -> None:
        distinct(self.settings.inputs)
        super().setup()

    def tags(self) -> Tags:
        return Tags(self.settings.inputs)

    def architecture(self) -> Architecture:
        paper = self.settings.form == "paper"
        return Architecture("paper_elman" if paper else "elman", self.settings.neurons)
