"""`fuzzy_gpc` with default settings on the simulated CSTR, beside PI, linear GPC and do-mpc.

python -m benchmarks.cstr_control [--seeds 5] [--designs]

With --designs it is trained on other kinds of plant test, and tried on other scenarios.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sidecut.plugins.common.arrays import Array
from sidecut.plugins.control.gpc_plugin import Gpc
from sidecut.simulators import cstr

from . import cstr_loop as loop
from .cstr_loop import PluginControl, plant_test, trained


def nonlinear_mpc() -> loop.Control:
    """do-mpc on the true equations, horizon 20, with an EKF that also estimates T0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import casadi
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    model = do_mpc.model.Model("continuous")
    a, b, temperature, jacket = (model.set_variable("_x", n) for n in ("cA", "cB", "T", "TK"))
    flow, duty = (model.set_variable("_u", name) for name in loop.LIMITS)
    reference, feed = (model.set_variable("_tvp", name) for name in ("reference", "T0"))
    main = 1.287e12 * casadi.exp(-9758.3 / (temperature + 273.15))
    side = 9.043e9 * casadi.exp(-8560 / (temperature + 273.15)) * a**2
    wall = 4032 * 0.215 * (temperature - jacket)
    heat = -4.2 * main * a + 11 * main * b + 41.85 * side - wall / 10.01
    model.set_rhs("cA", flow * (cstr.FEED_CONCENTRATION - a) - main * a - side)
    model.set_rhs("cB", -flow * b + main * (a - b))
    model.set_rhs("T", flow * (feed - temperature) + heat / (0.9342 * 3.01))
    model.set_rhs("TK", (duty + wall) / 10)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=20, t_step=cstr.PERIOD / 3600)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(temperature - reference) ** 2, mterm=(temperature - reference) ** 2)
    mpc.set_rterm(F=0.01, QK=1e-7)
    mpc.scaling["_x", "T"], mpc.scaling["_x", "TK"], mpc.scaling["_u", "QK"] = 100, 100, 2000
    for name, (low, high, _) in loop.LIMITS.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = low, high
    known = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: known)
    # It has no setting for the largest move, so those limits are added to its programme.
    mpc.prepare_nlp()
    scale = np.array([1, 2000])
    plan = [mpc.opt_p["_u_prev"], *(mpc.opt_x["_u", k, 0] * scale for k in range(20))]
    for before, after in pairwise(plan):
        mpc.nlp_cons.append((after - before) / loop.MAX_MOVE)
        mpc.nlp_cons_lb.append(-np.ones((2, 1)))
        mpc.nlp_cons_ub.append(np.ones((2, 1)))
    mpc.create_nlp()
    mpc.x0, mpc.u0 = np.array(cstr.STEADY_STATE), np.array([cstr.FLOW, cstr.DUTY])
    mpc.set_initial_guess()

    state = np.array([*cstr.STEADY_STATE, cstr.FEED_TEMPERATURE])
    covariance = drift = np.diag([1e-4, 1e-4, 1e-4, 1e-4, 0.3])

    def control(measured: float, wanted: float, inputs: Array) -> Array:
        nonlocal state, covariance
        points = np.vstack([state, state + 1e-5 * np.eye(5)])
        ends = np.array([[*loop.advance(p[:4], *inputs, p[4]), p[4]] for p in points])
        slopes = (ends[1:] - ends[0]).T / 1e-5
        covariance = slopes @ covariance @ slopes.T + drift
        gain = covariance[2] / (covariance[2, 2] + 0.1**2)
        state = ends[0] + gain * (measured - ends[0, 2])
        covariance = covariance - np.outer(gain, covariance[2])
        known["_tvp", :] = np.array([wanted, state[4]])
        return np.ravel(mpc.make_step(state[:4]))

    return control


def scored(seeds: range) -> None:
    started = time.process_time()
    models = [trained(plant_test(seed)) for seed in seeds]
    print(f"Training took {(time.process_time() - started) / len(seeds):.1f} s of CPU a model.")
    controllers: dict[str, Callable[[int], loop.Control]] = {
        "PI on QK": lambda _: loop.pi(),
        "gpc, true linearisation, QK": lambda _: PluginControl(
            None, Gpc, **loop.linearised(["QK"])
        ),
        "gpc, true linearisation, both": lambda _: PluginControl(
            None, Gpc, **loop.linearised(["F", "QK"])
        ),
        "fuzzy_gpc (target 168)": lambda seed: PluginControl(models[seed]),
        "fuzzy_gpc, rows with readbacks": lambda seed: PluginControl(
            trained(plant_test(seed, readback=True))
        ),
        "fuzzy_gpc, one-step linearisation": lambda seed: PluginControl(
            models[seed], linearisation="one_step"
        ),
        "fuzzy_gpc, IMC filter of 60 s": lambda seed: PluginControl(models[seed], imc_filter="60s"),
        "do-mpc, true equations, EKF": lambda _: nonlinear_mpc(),
    }
    print(f"{'':36}{'IAE, K·min':>12}{'range':>12}{'CPU ms a step':>15}")
    # Seed by seed, so that a change in the machine's load affects all controllers alike.
    results = [
        [loop.run(make(seed), loop.SCORED, seed) for make in controllers.values()] for seed in seeds
    ]
    cpu = {}
    for name, runs in zip(controllers, zip(*results, strict=True), strict=True):
        errors, cpu[name] = [run.iae for run in runs], np.mean([run.cpu for run in runs])
        span = f"{min(errors):.0f}-{max(errors):.0f}"
        print(f"{name:36}{np.mean(errors):12.1f}{span:>12}{1e3 * cpu[name]:15.2f}")
    ratio = cpu["do-mpc, true equations, EKF"] / cpu["fuzzy_gpc (target 168)"]
    print(f"A step of fuzzy_gpc takes 1/{ratio:.0f} of the CPU of do-mpc's (target 1/20).")


def designs(seeds: range) -> None:
    print(
        f"{'plant test':24}IAE over the PI's, on one new scenario a seed; over all; runs that warn"
    )
    # The defaults were chosen on scenarios below 100.
    scenarios = [loop.random_scenario(100 + seed) for seed in seeds]
    baseline = np.array([loop.run(loop.pi(), scenarios[seed], seed).iae for seed in seeds])
    for name, design in loop.DESIGNS.items():
        models = [trained(plant_test(seed, design)) for seed in seeds]
        controls = [PluginControl(model) for model in models]
        errors = np.array([loop.run(controls[s], scenarios[s], s).iae for s in seeds])
        warned = sum(any("far outside" in e for e in c.bench.events) for c in controls)
        ratios = " ".join(f"{ratio:.2f}" for ratio in errors / baseline)
        print(f"{name:24}{ratios}    {errors.sum() / baseline.sum():.2f}    {warned}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--designs", action="store_true")
    arguments = parser.parse_args()
    (designs if arguments.designs else scored)(range(arguments.seeds))


if __name__ == "__main__":
    main()
