"""The numerical parts, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from sklearn.cross_decomposition import PLSRegression

from sidecut.plugins.soft_sensor.blending import blend_shares, interval_width
from sidecut.plugins.soft_sensor.inputs.samples import Samples
from sidecut.plugins.soft_sensor.model import Backtest
from sidecut.plugins.soft_sensor.regression import gaussian_process
from sidecut.plugins.soft_sensor.regression.bias_filter import (
    ANY_DRIFT,
    USUAL_BIAS,
    BiasModel,
    advance,
    filter_bias,
    fit_drift,
)
from sidecut.plugins.soft_sensor.regression.kernel import Covariance, KernelParameters
from sidecut.plugins.soft_sensor.regression.network import fit_network
from sidecut.plugins.soft_sensor.regression.pls import choose_components, pls_path
from sidecut.plugins.soft_sensor.regression.regressor import TargetScale
from tests.plugins.soft_sensor.plants import rms

DRIFT = BiasModel(0.05, 3.0, 1.0, 200.0, 0.1)


def samples_of(function, count=80, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    features, times = rng.standard_normal((count, 3, 2)), np.cumsum(rng.uniform(1, 2, count))
    values = function(features) + noise * rng.standard_normal(count)
    last_lab = np.roll(values, 1)
    return Samples(times, times, values, np.zeros(count), features, last_lab, np.ones(count))


def fitted(samples, curved=False):
    prior = KernelParameters.prior(samples, TargetScale.learn(samples.values, False), curved)
    return gaussian_process.fit(samples, gaussian_process.tune(samples, prior, (6, 8, 20)))


def error_of(member, function):
    fresh = samples_of(function, noise=0, seed=9)
    estimates = map(member.target.back, member.predict(fresh.flat, fresh.last_lab))
    return rms(list(estimates) - fresh.values)


def line(features):
    return 10 + 2 * features[:, 1, 0]


def curve(features):
    return 10 + 2 * np.tanh(2 * features[:, 0, 0])


@pytest.mark.parametrize("curved", [False, True])
def test_the_gradient_equals_finite_differences(curved):
    samples = samples_of(curve, 25)
    tuning = KernelParameters.prior(samples, TargetScale.learn(samples.values, False), curved)
    given = samples, tuning, tuning.target.forward(samples.values), np.zeros(25)

    def cost(parameters):
        return gaussian_process._cost(parameters, *given)

    at = 0.5 * np.random.default_rng(1).standard_normal(len(tuning.parameters))
    ahead, behind = (approx_fprime(at, lambda x: cost(x)[0], h) for h in (1e-5, -1e-5))
    assert cost(at)[1] == pytest.approx((ahead + behind) / 2, abs=1e-5, rel=1e-5)


def test_leaving_out_equals_brute_force_with_an_outlier_discounted():
    samples = samples_of(line, 40)
    samples.values[7] += 30
    tuning = KernelParameters.prior(samples, TargetScale.learn(samples.values, False), False)
    covariance, values = Covariance(samples, tuning).matrix, tuning.target.forward(samples.values)
    excess, _ = gaussian_process._discount_outliers(covariance, values)
    assert np.flatnonzero(excess).tolist() == [7]
    covariance += np.diag(excess)
    left_out = gaussian_process.fit(samples, tuning).left_out
    for index in (6, 7, 20):
        rest = np.delete(np.arange(40), index)
        dual = np.linalg.solve(covariance[np.ix_(rest, rest)], values[rest])
        assert left_out[index] == pytest.approx(covariance[index, rest] @ dual)


def test_blunders_do_not_bend_the_fit():
    samples = samples_of(line)
    samples.values[[5, 30, 31, 60]] *= [10, 1.6, 0.5, 0.1]
    assert error_of(fitted(samples).member, line) < 0.1


@pytest.mark.parametrize("usual", [0.0, 85.0])
def test_the_first_result_that_differs_is_cleaned_to_a_sane_value(usual):
    samples = samples_of(lambda features: np.full(len(features), usual), noise=0)
    tuning = KernelParameters.prior(samples, TargetScale.learn(samples.values, False), False)
    samples.values[[40, 70]] += 1
    fit = gaussian_process.fit(samples, gaussian_process.tune(samples[:40], tuning, (6,)))
    cleaned = [fit.member.target.back(value) for value in fit.cleaned]
    assert cleaned == pytest.approx([usual] * len(samples), abs=0.01)


def test_results_below_a_limit_are_not_taken_as_the_limit():
    samples = samples_of(line)
    naive = replace(samples, values=np.maximum(samples.values, 9.0))
    marked = replace(naive, censored=-1.0 * (samples.values < 9))
    assert error_of(fitted(marked).member, line) < 0.4 * error_of(fitted(naive).member, line)


def test_the_process_and_the_network_learn_a_curve_and_report_its_slopes():
    samples = samples_of(curve, 120)
    linear = fitted(samples)
    network = fit_network(samples, linear)
    assert network.projection.shape[1] == len(network.lab_weights) == 3
    for member in (fitted(samples, curved=True).member, network):
        assert error_of(member, curve) < 0.5 * error_of(linear.member, curve)
        slopes = approx_fprime(
            np.zeros(6), lambda x, m=member: m.predict(samples.flat + x, samples.last_lab).mean()
        )
        assert member.mean_slopes(samples.flat, samples.last_lab) == pytest.approx(slopes, abs=1e-4)


@given(st.floats(-50, 1e4), st.booleans())
def test_a_scale_can_be_undone_for_any_value(value, logarithmic):
    target = TargetScale.learn(np.linspace(0, 10, 30) ** 2, logarithmic)
    assert target.back(target.forward(np.array(value))) == pytest.approx(value, abs=1e-6)


def test_pls_equals_scikit_learn():
    samples = samples_of(curve)
    weights, intercepts = pls_path(samples.flat, samples.values, 4)
    for count in (1, 2, 4):
        expected = PLSRegression(count, scale=False).fit(samples.flat, samples.values)
        ours = samples.flat @ weights[count - 1] + intercepts[count - 1]
        assert ours == pytest.approx(expected.predict(samples.flat))


def test_pls_needs_no_more_components_than_there_are_causes():
    rng = np.random.default_rng(0)
    causes = rng.standard_normal((100, 2))
    assert choose_components(causes @ rng.standard_normal((2, 20)), causes @ [1, -2]) == 2


def corrections(residuals, noise=1.0, censored=0.0):
    residuals = np.r_[np.zeros(20), residuals]
    noises, sides = np.ones(len(residuals)), np.zeros(len(residuals))
    noises[20:], sides[20:] = noise, censored
    biases = filter_bias(DRIFT, np.arange(float(len(residuals))), residuals, noises, sides)
    return [bias.mean for bias in biases[20:]]


def test_the_correction_equals_gaussian_conditioning():
    rng = np.random.default_rng(0)
    times, residuals = np.cumsum(rng.uniform(0.1, 5, 13)), 0.2 * rng.standard_normal(12)
    noise, apart = rng.uniform(1, 3, 12), np.abs(times[:, None] - times)
    covariance = 0.05 * np.exp(-apart / 3) + np.exp(-apart / 200)
    gains = np.linalg.solve(covariance[:12, :12] + np.diag(0.1 * noise), covariance[12, :12])
    bias = advance(
        DRIFT, filter_bias(DRIFT, times[:12], residuals, noise, 0 * noise)[-1], times[12]
    )
    assert bias.mean == pytest.approx(gains @ residuals)
    assert bias.variance == pytest.approx(covariance[12, 12] - gains @ covariance[12, :12])


def test_a_blunder_is_limited_and_then_forgotten_and_a_jump_gets_through():
    assert corrections([20, 0]) == [pytest.approx(0.6, abs=0.3), 0]
    assert corrections([20, 20])[1] == pytest.approx(20, abs=0.1)


def test_noisier_and_censored_results_correct_less():
    assert 0 < corrections([1], noise=9)[0] < 0.3 * corrections([1])[0]
    assert corrections([1], censored=-1) == [0]
    assert corrections([-1], censored=-1) == corrections([-1])


def test_a_random_walk_is_told_from_noise():
    steps, times = np.random.default_rng(0).standard_normal(200), np.arange(200.0)
    still, walking = (fit_drift(times, each, ANY_DRIFT) for each in (steps, steps.cumsum()))
    assert gain_of(still) < 0.4
    assert gain_of(walking) > 0.85
    assert gain_of(fit_drift(times, steps, USUAL_BIAS)) == pytest.approx(0.3, abs=0.02)


def test_a_lasting_error_is_removed_even_if_the_past_had_no_drift():
    drift, times = BiasModel(1e-6, 1, 1e-6, 200, 1).offset_free(1.0), np.arange(40.0)
    assert filter_bias(drift, times, 1.0 * (times > 15), 1 + 0 * times, 0 * times)[-1].mean > 0.9


def gain_of(drift):
    times = np.arange(40.0)
    return filter_bias(drift, times, 0.1 * (times == 39), 1 + 0 * times, 0 * times)[-1].mean / 0.1


def backtest_of(errors):
    count = len(errors)
    return Backtest(np.arange(float(count)), np.zeros(count), errors, np.ones_like(errors))


def test_equal_members_share_and_a_poor_one_gets_nothing():
    errors = np.random.default_rng(0).standard_normal((200, 3)) * [1, 1, 2]
    assert blend_shares(backtest_of(errors)) == pytest.approx([0.5, 0.5, 0], abs=0.3)
    assert blend_shares(backtest_of(errors))[2] == 0


@pytest.mark.parametrize("length", [12, 100])
def test_the_interval_holds_nine_in_ten_new_errors_of_any_shape(length):
    errors = np.random.default_rng(0).standard_t(3, (300, length + 20, 1))
    inside = [
        np.abs(row[length:]) <= interval_width(backtest_of(row[:length]), np.ones(1))
        for row in errors
    ]
    assert np.mean(inside) == pytest.approx(0.9, abs=0.025)


def test_one_blunder_in_a_short_record_does_not_set_the_width():
    errors = np.r_[np.linspace(-1, 1, 7), 1e6][:, None]
    assert interval_width(backtest_of(errors), np.ones(1)) < 10


def test_results_that_are_mostly_zero_still_have_a_logarithmic_scale():
    target = TargetScale.learn(np.r_[np.zeros(15), 1, 2, 3.0], logarithmic=True)
    assert 0.01 < target.unit_at(0.0) < 1
