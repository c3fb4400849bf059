"""The stored form of a model. Its keys are fixed here, whatever the classes come to be called."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..common.versions import check_version
from .inputs.features import FeatureMap
from .inputs.samples import Samples
from .model import Backtest, Ensemble, Hyperparameters, SoftSensorModel
from .regression.bias_filter import BiasModel
from .regression.kernel import KernelParameters
from .regression.regressor import Regressor, TargetScale

VERSION = 1
# For each class, its stored name and a key for each of its fields, in the fields' order.
_FORMAT: dict[type, tuple[str, str]] = {
    SoftSensorModel: ("Model", "recipe ensemble record shares width influence learned tried_at"),
    Hyperparameters: (
        "Recipe",
        "layout tolerance processes base components drifts network influence usual_speed archive "
        "tuned_until",
    ),
    Ensemble: ("Ensemble", "members input_low input_high lowest highest turn"),
    Backtest: ("Record", "sampled_at values estimates spreads"),
    FeatureMap: ("Layout", "used center scale floor ceiling correlation edges"),
    Samples: ("Samples", "sampled_at reported_at values censored features last_lab noise"),
    KernelParameters: ("Tuning", "target curved gap parameters projection"),
    Regressor: (
        "Member",
        "target drift intercept weights projection coefficients points offsets lab_weights",
    ),
    TargetScale: ("Target", "logarithmic center scale origin least most"),
    BiasModel: ("Drift", "fast_variance fast_time slow_variance slow_time noise"),
}
_CLASSES = {name: (kind, keys) for kind, (name, keys) in _FORMAT.items()}


def to_state(model: SoftSensorModel) -> dict[str, Any]:
    """The model as dicts, lists, numbers and arrays."""
    return {"version": VERSION, "model": _encode(model)}


def from_state(state: dict[str, Any]) -> SoftSensorModel:
    """The model that `to_state` was given."""
    check_version(state, VERSION, "model")
    model: SoftSensorModel = _decode(state["model"])
    return model


def _encode(item: Any) -> Any:
    if type(item) in _FORMAT:
        name, keys = _FORMAT[type(item)]
        values = [getattr(item, f.name) for f in fields(item)] if is_dataclass(item) else item
        return {"class": name, **_encode(dict(zip(keys.split(), values, strict=True)))}
    if isinstance(item, dict):
        return {key: _encode(value) for key, value in item.items()}
    # Each stored array has a fixed cost, which is wasted on small ones.
    if isinstance(item, np.ndarray) and item.ndim == 1 and item.size < 64 and item.dtype == float:
        return item.tolist()
    return item


def _decode(item: Any) -> Any:
    if isinstance(item, list):
        return np.array(item, dtype=np.float64)
    if not isinstance(item, dict):
        return item
    if "class" not in item:
        return {key: _decode(value) for key, value in item.items()}
    kind, keys = _CLASSES[item["class"]]
    return kind(*(_decode(item[key]) for key in keys.split()))
