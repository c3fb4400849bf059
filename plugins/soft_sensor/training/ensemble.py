"""Tuning and fitting the members that each value of `model` stands for."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...common.arrays import Array
from ...common.outliers import usual_range
from ..blending import capped_errors
from ..inputs.features import FeatureMap
from ..inputs.samples import Samples, influence_of, noise_factor, unsteadiness
from ..model import Ensemble, Hyperparameters
from ..regression import gaussian_process
from ..regression.bias_filter import ANY_DRIFT, USUAL_BIAS, fit_drift
from ..regression.gaussian_process import ProcessFit
from ..regression.kernel import KernelParameters
from ..regression.network import fit_network
from ..regression.pls import choose_components, pls_path
from ..regression.regressor import Regressor, TargetScale
from .archive import choose_archive, with_archive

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


def tune_ensemble(
    kind: str,
    samples: Samples,
    archive: Samples | None,
    feature_map: FeatureMap,
    tolerance: float,
    start: Hyperparameters | None,
) -> Hyperparameters:
    """Choose all that has no closed form, going on from `start` if it fits these samples."""
    if start is not None and not (
        start.kernels
        and np.array_equal(start.feature_map.used, feature_map.used)
        and len(start.feature_map.edges) == len(feature_map.edges)
    ):
        start = None
    if start is not None:
        speed = unsteadiness(samples.features, start.influence)
        samples = replace(samples, noise=noise_factor(speed, start.usual_speed))
        archive = choose_archive(samples, archive, start.influence)
    tuned_on, samples = with_archive(samples, archive, _TUNED), with_archive(samples, archive)
    names = MEMBERS[kind]

    def tuned(name: str, kernel: KernelParameters) -> KernelParameters:
        if start is not None:
            kernel = replace(kernel, parameters=start.kernels[name].parameters)
        return gaussian_process.tune(tuned_on, kernel, _WARM if start else _COLD)

    kernels = {}
    for name in ("linear", "log-linear"):
        target = TargetScale.learn(samples.values, logarithmic=name == "log-linear")
        kernels[name] = tuned(name, KernelParameters.prior(samples, target, curved=False))
    fits = {name: gaussian_process.fit(samples, kernel) for name, kernel in kernels.items()}
    better = _better_scale(samples, fits)
    if "gp" in names:
        kernels["gp"] = tuned("gp", replace(kernels[better], curved=True))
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
    return Hyperparameters(
        feature_map,
        tolerance,
        kernels,
        base,
        components,
        drifts,
        network,
        influence,
        usual_speed,
        archive,
        until,
    )


def retrain_network(samples: Samples, tuning: Hyperparameters) -> Hyperparameters:
    """The tuning with a new network, on the lags and the scale that it has."""
    samples = with_archive(samples, tuning.archive)
    network = fit_network(samples, gaussian_process.fit(samples, tuning.kernels[tuning.base]))
    return replace(tuning, network=network, tuned_until=float(samples.sampled_at[-1]))


def fit_ensemble(
    kind: str, samples: Samples, tuning: Hyperparameters, before: Ensemble | None = None
) -> Ensemble:
    """The members, fitted to these samples.

    `before` is a fit of this tuning that lacks only a result or two. Among many results these
    change little, so the processes then take turns to be refitted, and the cost stays low.
    """
    samples = with_archive(samples, tuning.archive)
    fitted = cache(lambda name: gaussian_process.fit(samples, tuning.kernels[name]))
    sources = {name: name if name in tuning.kernels else tuning.base for name in MEMBERS[kind]}
    turns = list(dict.fromkeys(sources.values()))
    turn = (before.turn + 1) % len(turns) if before else 0
    members = {}
    for name, source in sources.items():
        if name == "neural" and tuning.network is not None:
            members[name] = tuning.network
        elif before and len(samples) > _MANY and source != turns[turn]:
            members[name] = before.members[name]
        elif name in tuning.kernels:
            members[name] = fitted(name).member
        else:
            member = _fit_simple(name, samples, fitted(source), tuning.components.get(name, 0))
            members[name] = replace(member, drift=tuning.drifts[name])
    low, high = samples.features.min(axis=(0, 1)), samples.features.max(axis=(0, 1))
    return Ensemble(members, low, high, *usual_range(samples.values), turn)


def _better_scale(samples: Samples, fits: dict[str, ProcessFit]) -> str:
    """Judged in the lab's unit: the logarithm is often more probable and yet worse at peaks."""
    estimates = [list(map(fit.member.target.back, fit.left_out.tolist())) for fit in fits.values()]
    errors = capped_errors(samples.values, np.array(estimates).T)
    return list(fits)[int((errors**2).sum(axis=0).argmin())]


def _pls_problem(name: str, samples: Samples, linear: ProcessFit) -> tuple[Array, Array, Array]:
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


def _fit_simple(name: str, samples: Samples, linear: ProcessFit, components: int) -> Regressor:
    if name == "last lab":
        nothing = np.zeros_like(linear.member.weights)
        return replace(linear.member, intercept=float(linear.cleaned.mean()), weights=nothing)
    features, values, scales = _pls_problem(name, samples, linear)
    weights, intercepts = pls_path(features, values, components)
    return replace(linear.member, intercept=float(intercepts[-1]), weights=weights[-1] * scales)
