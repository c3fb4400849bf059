"""A trained reconciliation model, and its stored form."""

from dataclasses import astuple, dataclass
from typing import Any, Literal

import numpy as np

from ..common.versions import check_version
from .calibration import Calibration
from .dynamics import Dynamics
from .elman import CorrectedElman, PaperElman
from .netddr import NetDdrNetwork
from .network import Array, Predictor, Weights
from .tracker import Tracker

VERSION = 1
# The stored key of each field of a model's parts, in the fields' order.
_KEYS = {
    "design": "kind neurons delays layers",
    "scaling": "modelled centre unit offset reach width input_centre input_factor",
    "calibration": "gain precise whiten drift_size jumps stand_in gate fast_spread slow_spread "
    "witness known_range inferable",
}


@dataclass(frozen=True)
class Design:
    """Which network to train. `delays` and `layers` are NetDDR's alone."""

    kind: Literal["elman", "paper_elman", "netddr", "paper_netddr"]
    neurons: int
    delays: int = 1
    layers: int = 1


@dataclass(frozen=True)
class Scaling:
    """Between engineering units and the network's."""

    modelled: Array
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
        scaled: Array = np.clip((bounded - self.centre) / self.unit, -1e12, 1e12)
        return scaled

    def inputs(self, values: Array) -> Array:
        """Inputs (..., inputs) in standard deviations, held where a network can bear them."""
        bounded = np.clip(values, -1e100, 1e100)
        scaled: Array = np.clip((bounded - self.input_centre) * self.input_factor, -8, 8)
        return scaled


def build_network(design: Design, scaling: Scaling) -> Predictor:
    """The network of a design, without weights."""
    sizes = (len(scaling.input_centre), design.delays, design.layers, design.neurons)
    if design.kind == "netddr":
        return Tracker(scaling.reach, Dynamics.of(len(scaling.reach), *sizes))
    if design.kind == "paper_netddr":
        return NetDdrNetwork(scaling.reach, scaling.width, *sizes)
    kind = PaperElman if design.kind == "paper_elman" else CorrectedElman
    return kind(scaling.reach, design.neurons)


@dataclass(frozen=True)
class Model:
    """All that a `Reconciler` needs."""

    design: Design
    scaling: Scaling
    weights: Weights
    calibration: Calibration
    stuck_after: Array
    """For each modelled tag, the number of equal readings that makes it stuck."""

    def stored(self) -> dict[str, Any]:
        """As numbers, text and arrays."""
        parts: dict[str, Any] = {
            "design": self.design,
            "scaling": self.scaling,
            "calibration": self.calibration,
        }
        stored: dict[str, Any] = {
            name: dict(zip(_KEYS[name].split(), astuple(part), strict=True))
            for name, part in parts.items()
        }
        return stored | {
            "version": VERSION,
            "weights": self.weights,
            "stuck_after": self.stuck_after,
        }

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Model":
        """The inverse of `stored`."""
        check_version(stored, VERSION, "model")
        parts = {name: [stored[name][key] for key in keys.split()] for name, keys in _KEYS.items()}
        return cls(
            Design(*parts["design"]),
            Scaling(*parts["scaling"]),
            stored["weights"],
            Calibration(*parts["calibration"]),
            stored["stuck_after"],
        )
