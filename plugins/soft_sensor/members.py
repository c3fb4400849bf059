"""Tuning and fitting the members that each value of `model` stands for."""

from dataclasses import replace
from functools import cache

import numpy as np

from ..common.arrays import Array
from ..common.outliers import usual_range
from . import gaussian
from .archive import choose_archive, with_archive
from .blending import capped_errors
from .drift import ANY_DRIFT, USUAL_BIAS, fit_drift
from .explaining import influence_of
from .features import Layout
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
    "auto": ("neural", "gp", "linear", "log-linear", "pls", "static pls", "recent pls", "last lab"),
}
_TUNED = 400
"""The most results that a Gaussian process is tuned on: its cost is cubic."""
_MANY = 250  # results, above which the processes take turns
_RECENT_WINDOW = 50  # results
_COLD, _WARM = (6, 8, 20), (10,)  # steps in each round of tuning


def tune(
    kind: str,
    samples: Samples,
    archive: Samples | None,
    layout: Layout,
    tolerance: float,
    start: Recipe | None,
) -> Recipe:
    """Choose all that has no closed form, going on from `start` if it fits these samples."""
    if start is not None and not (
        start.processes
        and np.array_equal(start.layout.used, layout.used)
        and len(start.layout.edges) == len(layout.edges)
    ):
        start = None
    if start is not None:
        speed = unsteadiness(samples.features, start.influence)
        samples = replace(samples, noise=noise_factor(speed, start.usual_speed))
        archive = choose_archive(samples, archive, start.influence)
    tuned_on, samples = with_archive(samples, archive, _TUNED), with_archive(samples, archive)
    names = MEMBERS[kind]
    processes = {
        name: _tune_process(
            tuned_on,
            Tuning.prior(samples, Target.learn(samples.values, name == "log-linear"), curved=False),
            start.processes[name] if start else None,
        )
        for name in ("linear", "log-linear")
    }
    fits = {name: gaussian.fit(samples, tuning) for name, tuning in processes.items()}
    better = _better_scale(samples, fits)
    if "gp" in names:
        curved = replace(processes[better], curved=True)
        processes["gp"] = _tune_process(tuned_on, curved, start.processes["gp"] if start else None)
    influence = influence_of(samples.features, fits[better].member.weights)
    usual_speed = float(np.quantile(unsteadiness(samples.features, influence), 0.75))
    # In `auto` the simple members stay on the plain scale, as a hedge against the logarithm.
    base = "linear" if kind == "auto" else better
    components, drifts = {}, {}
    for name in names:
        if name.endswith("pls"):
            components[name] = choose_components(*_pls_problem(name, samples, fits[base])[:2])
        if name.endswith("pls") or name == "last lab":
            member = _fit_simple(name, samples, fits[base], components.get(name, 0))
            residuals = fits[base].cleaned - member.predict(samples.flat, samples.last_lab)
            choices = USUAL_BIAS if name == "static pls" else ANY_DRIFT
            drifts[name] = fit_drift(samples.sampled_at, residuals, choices)
    network = fit_network(samples, fits[better]) if "neural" in names else None
    until = float(samples.sampled_at[-1])
    return Recipe(
        layout,
        tolerance,
        processes,
        base,
        components,
        drifts,
        network,
        influence,
        usual_speed,
        archive,
        until,
    )


def retrain_network(samples: Samples, recipe: Recipe) -> Recipe:
    """The recipe with a new network, on the lags and the scale that it has."""
    samples = with_archive(samples, recipe.archive)
    network = fit_network(samples, gaussian.fit(samples, recipe.processes[recipe.base]))
    return replace(recipe, network=network, tuned_until=float(samples.sampled_at[-1]))


def fit(kind: str, samples: Samples, recipe: Recipe, before: Ensemble | None = None) -> Ensemble:
    """The members, fitted to these samples.

    `before` is a fit of this recipe that lacks only a result or two. Among many results these
    change little, so the processes then take turns to be refitted, and the cost stays low.
    """
    samples = with_archive(samples, recipe.archive)
    fitted = cache(lambda name: gaussian.fit(samples, recipe.processes[name]))
    sources = {name: name if name in recipe.processes else recipe.base for name in MEMBERS[kind]}
    turns = list(dict.fromkeys(sources.values()))
    turn = (before.turn + 1) % len(turns) if before else 0
    members = {}
    for name, source in sources.items():
        if name == "neural" and recipe.network is not None:
            members[name] = recipe.network
        elif before and len(samples) > _MANY and source != turns[turn]:
            members[name] = before.members[name]
        elif name in recipe.processes:
            members[name] = fitted(name).member
        else:
            member = _fit_simple(name, samples, fitted(source), recipe.components.get(name, 0))
            members[name] = replace(member, drift=recipe.drifts[name])
    low, high = samples.features.min(axis=(0, 1)), samples.features.max(axis=(0, 1))
    return Ensemble(members, low, high, *usual_range(samples.values), turn)


def _tune_process(samples: Samples, tuning: Tuning, start: Tuning | None) -> Tuning:
    if start is not None:
        tuning = replace(tuning, parameters=start.parameters)
    return gaussian.tune(samples, tuning, _WARM if start else _COLD)


def _better_scale(samples: Samples, fits: dict[str, Fit]) -> str:
    """Judged in the lab's unit: the logarithm is often more probable and yet worse at peaks."""
    estimates = [list(map(fit.member.target.back, fit.left_out.tolist())) for fit in fits.values()]
    errors = capped_errors(samples.values, np.array(estimates).T)
    return list(fits)[int((errors**2).sum(axis=0).argmin())]


def _pls_problem(name: str, samples: Samples, linear: Fit) -> tuple[Array, Array, Array]:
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


def _fit_simple(name: str, samples: Samples, linear: Fit, components: int) -> Member:
    if name == "last lab":
        nothing = np.zeros_like(linear.member.weights)
        return replace(linear.member, intercept=float(linear.cleaned.mean()), weights=nothing)
    features, values, scales = _pls_problem(name, samples, linear)
    weights, intercepts = pls_path(features, values, components)
    return replace(linear.member, intercept=float(intercepts[-1]), weights=weights[-1] * scales)
