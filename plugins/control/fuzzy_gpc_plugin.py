"""The `fuzzy_gpc` plugin."""

import math
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import Mv

from .gpc_base_plugin import PredictivePlugin, PredictiveSettings
from .mpc.search import MAX_PLANS, branch_and_bound, particle_swarm


class FuzzyGpcSettings(PredictiveSettings):
    adapt: bool = True
    """Whether the model goes on learning. What it learns is used only once it predicts better."""
    max_rules: Annotated[int, Field(ge=1, le=60)] = 20
    """The most rules for each cv."""
    linearisation: Literal["multi_step", "one_step"] = "multi_step"
    """Along the last plan, or only as the rules fire now. It concerns the optimiser "qp"."""
    optimiser: Literal["qp", "branch_and_bound", "particle_swarm"] = "qp"
    """The last two search on the nonlinear model itself, and take longer."""
    levels: dict[Mv, Annotated[list[float], Field(min_length=2)]] = Field(default_factory=dict)
    """For "branch_and_bound": the values that each mv can take."""

    @property
    def choices(self) -> int:
        return math.prod(len(values) for values in self.levels.values())

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.optimiser != "branch_and_bound":
            if self.levels:
                raise ValueError('levels needs optimiser = "branch_and_bound"')
        elif set(self.levels) != set(self.mvs):
            raise ValueError(f"levels must list the values of just these: {', '.join(self.mvs)}")
        elif (plans := self.choices ** (self.control_horizon or 1)) > MAX_PLANS:
            raise ValueError(
                f"these levels give {plans} plans, and the limit is {MAX_PLANS}: use fewer levels "
                "or a shorter control_horizon"
            )
        return self


class FuzzyGpc(PredictivePlugin[FuzzyGpcSettings]):
    """Predictive control on an evolving Takagi-Sugeno model, for plants whose gains change.

    Training finds delays, orders, rules and tuning from a plant test in the historian. Outputs:
    each mv, `<mv>_limit`, `<cv>_setpoint`, `<cv>_ahead_<k>` and, with soft limits, `<cv>_limit`.
    """

    tuning = PredictivePlugin.tuning | {"adapt", "linearisation", "optimiser", "levels"}

    def setup(self) -> None:
        settings = self.settings
        self.max_rules, self.adapts = settings.max_rules, settings.adapt
        self.one_step = settings.linearisation == "one_step"
        if settings.optimiser == "particle_swarm":
            self.search, self.usual_control_horizon = particle_swarm, 3
        elif settings.optimiser == "branch_and_bound":
            levels = [np.unique(settings.levels[mv]) for mv in settings.mvs]
            levels += [np.empty(0)] * len(settings.disturbances)
            self.search = partial(branch_and_bound, levels=levels)
            self.usual_control_horizon = max(1, min(3, int(math.log(MAX_PLANS, settings.choices))))
        super().setup()
