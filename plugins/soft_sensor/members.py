"""Tuning and fitting the members that each value of `model` stands for."""

from dataclasses import replace

import numpy as np

from . import gaussian
from .arrays import Array
from .drift import fit_drift
from .explaining import influence_of
from .features import Layout, usual_range
from .gaussian import Fit, Tuning
from .member import Member, Target
from .model import Ensemble, Recipe
from .network import fit_network
from .pls import choose_components, pls_path
from .samples import Samples, noise_factor, unsteadiness

MEMBERS = {
    "neural": ("neural",),
    "gp": ("gp",),
    "pls": ("pls", "static pls", "recent pls"),
    "auto": ("neural", "gp", "linear", "pls", "static pls", "recent pls", "last lab"),
}
_FITTED, _TUNED = 600, 400
"""The most results that a Gaussian process is fitted and tuned on: its cost is cubic."""
_RECENT_WINDOW = 50
_COLD, _WARM = (12, 25), (10,)
M = {"log": 3.0}


def tune(
    kind: str, samples: Samples, layout: Layout, tolerance: float, start: Recipe | None
) -> Recipe:
    """Choose all that has no closed form, going on from `start` if it fits these samples."""
    if start is not None and not (
        np.array_equal(start.layout.used, layout.used)
        and len(start.layout.edges) == len(layout.edges)
    ):
        start = None
    if start is not None:
        speed = unsteadiness(samples.features, start.influence)
        samples = replace(samples, noise=noise_factor(speed, start.usual_speed))
    samples = samples[-_FITTED:]
    names = MEMBERS[kind]
    linear = _tune_linear(samples[-_TUNED:], start.processes["linear"] if start else None)
    processes = {"linear": linear}
    if "gp" in names:
        before = start.processes["gp"] if start else linear
        curved = replace(linear, curved=True, parameters=before.parameters)
        processes["gp"], _ = gaussian.tune(samples[-_TUNED:], curved, _WARM if start else _COLD)
    fit = gaussian.fit(samples, linear)
    influence = influence_of(samples.features, fit.member.weights)
    usual_speed = float(np.quantile(unsteadiness(samples.features, influence), 0.75))
    components, drifts = {}, {}
    for name in names:
        if name.endswith("pls"):
            features, values, _ = _pls_problem(name, samples, fit, linear)
            components[name] = choose_components(features, values)
        if name.endswith("pls") or name == "last lab":
            member = _fit_simple(name, samples, fit, linear, components.get(name, 0))
            residuals = fit.cleaned - member.predict(samples.flat, samples.last_lab)
            drifts[name] = fit_drift(samples.sampled_at, residuals)
    network = fit_network(samples, fit, 0) if "neural" in names else None
    until = float(samples.sampled_at[-1])
    return Recipe(
        layout, tolerance, processes, components, drifts, network, influence, usual_speed, until
    )


def fit(kind: str, samples: Samples, recipe: Recipe) -> Ensemble:
    """The members, fitted to these samples."""
    samples = samples[-_FITTED:]
    tuning = recipe.processes["linear"]
    linear = gaussian.fit(samples, tuning)
    members = {}
    for name in MEMBERS[kind]:
        if name == "linear":
            members[name] = linear.member
        elif name in recipe.processes:
            members[name] = gaussian.fit(samples, recipe.processes[name]).member
        elif name == "neural" and recipe.network is not None:
            members[name] = recipe.network
        else:
            member = _fit_simple(name, samples, linear, tuning, recipe.components.get(name, 0))
            members[name] = replace(member, drift=recipe.drifts[name])
    features = samples.features
    low, high = usual_range(samples.values)
    return Ensemble(members, features.min(axis=(0, 1)), features.max(axis=(0, 1)), low, high)


def _tune_linear(samples: Samples, start: Tuning | None) -> Tuning:
    """The linear model, on a logarithmic scale if the results are clearly more probable there."""
    positive = samples.values.min() > 0 and M["log"] < 1e5
    found = []
    for logarithmic in (False, True) if positive else (False,):
        tuning = Tuning.prior(samples, Target.learn(samples.values, logarithmic), curved=False)
        if start is not None:
            tuning = replace(tuning, parameters=start.parameters)
        tuning, cost = gaussian.tune(samples, tuning, _COLD if start is None else _WARM)
        found.append((cost + M["log"] * logarithmic, logarithmic, tuning))
    return min(found)[2]


def _pls_problem(
    name: str, samples: Samples, linear: Fit, tuning: Tuning
) -> tuple[Array, Array, Array]:
    """Scaled features, values, and the scale of each feature."""
    _, blocks, inputs = samples.features.shape
    if name == "static pls":
        scales = np.repeat(np.arange(blocks) == 0, inputs).astype(np.float64)
    else:
        weights = linear.member.weights.reshape(blocks, inputs)
        scales = np.repeat(np.sqrt((weights**2).sum(axis=1)), inputs)
    rows = slice(-_RECENT_WINDOW if name == "recent pls" else None, None)
    values = linear.cleaned - linear.drift if name == "pls" else linear.cleaned
    return samples.flat[rows] * scales, values[rows], scales


def _fit_simple(
    name: str, samples: Samples, linear: Fit, tuning: Tuning, components: int
) -> Member:
    if name == "last lab":
        nothing = np.zeros_like(linear.member.weights)
        return replace(linear.member, intercept=float(linear.cleaned.mean()), weights=nothing)
    features, values, scales = _pls_problem(name, samples, linear, tuning)
    weights, intercepts = pls_path(features, values, components)
    return replace(linear.member, intercept=float(intercepts[-1]), weights=weights[-1] * scales)
