"""A trained reconciliation model, and its stored form."""

from dataclasses import astuple, dataclass
from typing import Any, Literal

import numpy as np

from ..common.arrays import Array, Mask
from ..common.versions import check_version
from .online.alarm_limits import AlarmLimits
from .recurrent.elman import CorrectedElman, PaperElman
from .recurrent.network import Network, Weights
from .recurrent.paper_netddr import NetDdrNetwork
from .state_space.dynamics import Dynamics
from .state_space.imm_ekf import ImmEkf

VERSION = 1
# The stored key of each field of a model's parts, in the fields' order.
_KEYS = {
    "design": "kind neurons delays layers",
    "scaling": "modelled centre unit offset reach width input_centre input_factor",
    "calibration": "gain precise whiten drift_size jumps stand_in gate fast_spread slow_spread "
    "witness known_range inferable",
}
# Other weights are stored under their own names.
_WEIGHT_KEYS = {"process_noise": "wander", "model_error": "haste", "step_probability": "chance"}


@dataclass(frozen=True)
class Architecture:
    """Which network to train. `delays` and `layers` are NetDDR's alone."""

    kind: Literal["elman", "paper_elman", "netddr", "paper_netddr"]
    neurons: int
    delays: int = 1
    layers: int = 1


@dataclass(frozen=True)
class Scaling:
    """Between engineering units and the network's."""

    modelled: Mask
    """Which tags the network holds: those that varied. The others are passed through."""
    centre: Array
    unit: Array
    offset: Array
    """How much each sensor reads above its reference."""
    reach: Array
    """The largest distance from the centre, in the network's units."""
    width: Array
    """The median distance."""
    input_centre: Array
    input_factor: Array
    """0 for an input that never varied."""

    def measured(self, values: Array) -> Array:
        """Measurements (..., all tags) as (..., modelled tags)."""
        return self.reference(values) - self.offset / self.unit

    def reference(self, values: Array) -> Array:
        """The same for values without the sensors' offsets."""
        bounded = np.clip(values[..., self.modelled], -1e100, 1e100)
        return np.clip((bounded - self.centre) / self.unit, -1e12, 1e12)

    def inputs(self, values: Array) -> Array:
        """Inputs (..., inputs) in standard deviations, held where a network can bear them."""
        bounded = np.clip(values, -1e100, 1e100)
        return np.clip((bounded - self.input_centre) * self.input_factor, -8, 8)


def build_network(architecture: Architecture, scaling: Scaling) -> Network | ImmEkf:
    """The network of a design, without weights."""
    inputs = len(scaling.input_centre)
    sizes = inputs, architecture.delays, architecture.layers, architecture.neurons
    if architecture.kind == "netddr":
        return ImmEkf(scaling.reach, Dynamics.of(len(scaling.reach), *sizes))
    if architecture.kind == "paper_netddr":
        return NetDdrNetwork(scaling.reach, scaling.width, *sizes)
    kind = PaperElman if architecture.kind == "paper_elman" else CorrectedElman
    return kind(scaling.reach, architecture.neurons)


@dataclass(frozen=True)
class ReconciliationModel:
    """All that a `Reconciler` needs."""

    architecture: Architecture
    scaling: Scaling
    weights: Weights
    limits: AlarmLimits
    stuck_after: Array
    """For each modelled tag, the number of equal readings that makes it stuck."""

    def stored(self) -> dict[str, Any]:
        """As numbers, text and arrays."""

        def keyed(name: str, part: Any) -> dict[str, Any]:
            return dict(zip(_KEYS[name].split(), astuple(part), strict=True))

        return {
            "version": VERSION,
            "design": keyed("design", self.architecture),
            "scaling": keyed("scaling", self.scaling),
            "weights": {_WEIGHT_KEYS.get(name, name): w for name, w in self.weights.items()},
            "calibration": keyed("calibration", self.limits),
            "stuck_after": self.stuck_after,
        }

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "ReconciliationModel":
        """The inverse of `stored`."""
        check_version(stored, VERSION, "model")
        parts = {name: [stored[name][key] for key in keys.split()] for name, keys in _KEYS.items()}
        names = {key: name for name, key in _WEIGHT_KEYS.items()}
        return cls(
            Architecture(*parts["design"]),
            Scaling(*parts["scaling"]),
            {names.get(key, key): matrix for key, matrix in stored["weights"].items()},
            AlarmLimits(*parts["calibration"]),
            stored["stuck_after"],
        )
