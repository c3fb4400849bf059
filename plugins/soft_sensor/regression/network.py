"""The (n, 3, 1) network of Baratti et al.: one value for each input, and the last lab result."""

import warnings
from dataclasses import replace

import numpy as np

from ..inputs.samples import Samples
from .gaussian_process import ProcessFit
from .regressor import Regressor, lab_input

HIDDEN = 3


def fit_network(samples: Samples, linear: ProcessFit) -> Regressor:
    """Train a network on what is left of the results once the drift is taken out.

    Each input enters through the lags that the linear model found for it. With the drift left in,
    data from a closed loop would teach the network that the moved input has no effect.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    member = linear.member
    _, blocks, inputs = samples.features.shape
    filters = (member.weights.reshape(blocks, inputs, 1) * np.eye(inputs)).reshape(-1, inputs)
    filtered = samples.flat @ filters
    center = filtered.mean(axis=0)
    # One scale for all keeps an input without influence small, where weight decay ignores it.
    scale = max(float(np.abs(filtered - center).max()), 1e-9)
    table = np.column_stack(
        [(filtered - center) / scale, lab_input(member.target, samples.last_lab)]
    )
    wanted = linear.cleaned - linear.drift
    level, spread = float(wanted.mean()), max(3 * float(wanted.std()), 1e-9)
    network = MLPRegressor(
        hidden_layer_sizes=(HIDDEN,),
        activation="tanh",
        solver="lbfgs",
        alpha=float(np.clip(member.drift.noise / spread**2, 1e-4, 1.0)),
        max_iter=100,
        tol=1e-6,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        network.fit(table, (wanted - level) / spread, sample_weight=1 / samples.noise)
    (first, second), (offsets, intercept) = network.coefs_, network.intercepts_
    return replace(
        member,
        intercept=level + spread * float(intercept[0]),
        weights=np.zeros_like(member.weights),
        projection=filters @ first[:-1] / scale,
        offsets=offsets - center @ first[:-1] / scale,
        lab_weights=first[-1],
        coefficients=spread * second[:, 0],
    )
