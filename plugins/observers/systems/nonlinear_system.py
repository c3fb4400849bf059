"""A user's `Model` as a system, with derivatives by finite differences."""

import math
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...common.arrays import Array
from ..model import Input, Learned, Model, Parameter, State
from .curve import Curve
from .integrator import Integrator
from .system import SECONDS, ModelFailure, System, Vector, require_known

VariableT = TypeVar("VariableT")
Function = Callable[[], Sequence[float]]


def declared(kind: type[Model], role: type[VariableT]) -> dict[str, VariableT]:
    """The variables of a model in one role, in the order of their declaration."""
    members = {name: value for base in kind.__mro__[::-1] for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if isinstance(value, role)}


class NonlinearSystem(System):
    """The states are the model's, then the variables in `estimate`, which have a rate of 0.

    `inputs` names the elements of u, and `channels` what is measured. The weights of the curves
    in `fit` become further states, which is how they are trained.
    """

    def __init__(
        self,
        kind: type[Model],
        inputs: Sequence[str],
        channels: Sequence[str],
        estimate: Sequence[str] = (),
        fit: Mapping[str, Curve] | None = None,
    ) -> None:
        self._title = kind.__name__
        states, self.learned = declared(kind, State), declared(kind, Learned)
        known = {**declared(kind, Input), **declared(kind, Parameter)}
        variables = {**states, **known}
        _check_declarations(kind, inputs, estimate)
        self.seconds = SECONDS[kind.time_unit]
        self.names = [*states, *estimate]
        self.units = [variables[name].unit for name in self.names]
        self.initial = [float(variables[name]) for name in self.names]
        spread = [variables[name].spread for name in self.names]
        self.bounds = [
            (index, variables[name].min, variables[name].max)
            for index, name in enumerate(self.names)
            if math.isfinite(variables[name].min) or math.isfinite(variables[name].max)
        ]
        self.typical_inputs = [float(known[name]) for name in inputs]
        self._input_variables = [known[name] for name in inputs]
        self._moving = len(states)

        try:
            self._model = kind()
        except Exception as error:
            raise ValueError(f"{self._title}() could not be created: {error}") from error
        # Writing to the instance's dictionary is the quickest way to set many attributes. A
        # learned parameter is its curve plus a base, which is what `estimate` then moves.
        self._values: dict[str, Any] = vars(self._model)
        for name, variable in variables.items():
            self._values[name] = self._values[f"{name} base"] = float(variable)
        self._keys = [f"{name} base" if name in self.learned else name for name in self.names]
        self._input_keys = [f"{name} base" if name in self.learned else name for name in inputs]
        self._curves: list[tuple[str, Curve, list[str]]] = []
        self.use(fit or {})
        for name, curve, keys in self._curves:
            self.names += keys
            self._keys += keys
            self.initial += curve.weights
            spread += [self.learned[name].spread * share for share in curve.prior()]

        derived = self._check_results(list(states), list(variables))
        require_known("measured` or `labs", channels, [*self.names, *derived])
        self._rates = self._bind(self._model.rates, list(states), len(self.names) - len(states))
        self._readings = self._bind(
            lambda: {**self._values, **self._model.measurements()}, channels
        )
        self.spread = np.array(spread)
        self._picked = None
        if all(name in self._keys for name in channels):
            self._picked = [self.names.index(name) for name in channels]
            self._picking = np.eye(len(self.names))[self._picked]

    @property
    def spread(self) -> Array:
        return self._spread

    @spread.setter
    def spread(self, spread: Array) -> None:
        self._spread, self._scales = spread, spread.tolist()
        self._integrator = Integrator(
            self, partial(self._linearise, self._rates), partial(self._evaluate, self._rates)
        )

    def use(self, curves: Mapping[str, Curve]) -> None:
        """Take these curves for the learned parameters."""
        self._curves = []
        for name, curve in curves.items():
            keys = [f"{name} {index}" for index in range(len(curve.weights))]
            self._values.update(zip(keys, curve.weights, strict=True))
            self._curves.append((name, curve, keys))

    def value_of(self, name: str, x: Vector, u: Vector) -> float:
        """Any variable of the model at (x, u)."""
        self._hold(u)
        self._values.update(zip(self._keys, x, strict=True))
        self._apply_curves()
        return float(self._values[name])

    def observe(self, x: Vector, u: Vector) -> tuple[Vector, Array]:
        if self._picked is not None:
            return [x[index] for index in self._picked], self._picking
        self._hold(u)
        readings, jacobian = self._linearise(self._readings, x)
        if not np.isfinite(jacobian).all():
            raise ModelFailure(f"{self._title}.measurements is not finite at {self._place(x, u)}")
        return readings.tolist(), jacobian

    def advance(self, x: Vector, u: Vector, dt: float) -> tuple[Vector, Array]:
        self._hold(u)
        try:
            return self._integrator.advance(x, dt / self.seconds)
        except ModelFailure as failure:
            raise ModelFailure(f"{failure}, from {self._place(x, u)}") from failure

    def linearisations(self) -> Iterable[Sequence[tuple[Array, Array]]]:
        # The typical point alone may be a special one, such as a flow of 0.
        random = np.random.default_rng(0)
        inputs, variables = [self.typical_inputs], self._input_variables
        for _ in range(len(self.names) - self._moving + 1):
            drawn = [(v, v + v.spread * random.uniform(-1, 1)) for v in variables]
            inputs.append([min(max(value, v.min), v.max) for v, value in drawn])
        for attempt in range(4):
            offset = self.spread * random.uniform(-0.5, 0.5, len(self.names)) * (attempt > 0)
            x = self.clip((offset + self.initial).tolist())
            pairs = []
            for u in inputs:
                try:
                    jacobian = self._precise_jacobian(self._rates, x, u) / self.seconds
                    pairs.append((jacobian, self._precise_jacobian(self._readings, x, u)))
                except ModelFailure:
                    if attempt == 0 and not pairs:
                        raise
            if pairs:
                yield pairs

    def _precise_jacobian(self, function: Function, x: Vector, u: Vector) -> Array:
        """Central differences, with exact zeros where rounding alone made a difference."""
        self._hold(u)
        values, ahead = self._linearise(function, x, 1e-5)
        jacobian: Array = (ahead + self._linearise(function, x, -1e-5)[1]) / 2
        if not np.isfinite(jacobian).all():
            raise ModelFailure(f"{self._title} is not finite near {self._place(x, u)}")
        effect = np.abs(jacobian) * np.maximum(np.abs(x), self.spread)
        jacobian[effect < 1e-10 * (effect.sum(axis=1) + np.abs(values))[:, None]] = 0
        return jacobian

    def _linearise(self, function: Function, x: Vector, share: float = 1e-7) -> tuple[Array, Array]:
        """A function's values and their forward differences, taken inside the limits."""
        values, scales = self._values, self._scales
        steps = [share * (abs(value) + scales[index]) for index, value in enumerate(x)]
        for index, low, high in self.bounds:
            if not low <= x[index] + steps[index] <= high:
                steps[index] = -steps[index]
        for index, key in enumerate(self._keys):
            values[key] = x[index]
        try:
            results = [*function()]
            for index, key in enumerate(self._keys):
                values[key] += steps[index]
                results += function()
                values[key] = x[index]
            table = np.array(results, float).reshape(len(x) + 1, -1)
        except Exception as error:
            raise self._failure(error) from error
        centre = table[0]
        return centre, (table[1:] - centre).T / steps

    def _evaluate(self, function: Function, x: Vector) -> Array:
        values = self._values
        for index, key in enumerate(self._keys):
            values[key] = x[index]
        try:
            return np.array(function(), float)
        except Exception as error:
            raise self._failure(error) from error

    def _hold(self, u: Vector) -> None:
        for index, key in enumerate(self._input_keys):
            self._values[key] = u[index]

    def _apply_curves(self) -> None:
        values = self._values
        for name in self.learned:
            values[name] = values[f"{name} base"]
        for name, curve, keys in self._curves:
            variable = self.learned[name]
            terms = curve.terms(tuple(values[argument] for argument in variable.of))
            value = values[name] + sum(
                values[k] * term for k, term in zip(keys, terms, strict=True)
            )
            values[name] = min(max(value, variable.min), variable.max)

    def _bind(
        self, method: Callable[[], Mapping[str, float]], names: Sequence[str], constants: int = 0
    ) -> Function:
        """A method of the model as a function: the named results, and a 0 for each constant."""
        pick: Callable[[Mapping[str, float]], tuple[float, ...]] = (
            itemgetter(*names) if len(names) > 1 else lambda results: (results[names[0]],)
        )
        zeros = (0.0,) * constants

        def with_curves() -> Sequence[float]:
            self._apply_curves()
            return pick(method()) + zeros

        return with_curves if self.learned else lambda: pick(method()) + zeros

    def _check_results(self, states: list[str], variables: list[str]) -> list[str]:
        """Try the model at its typical values; returns the names of its measurements."""
        try:
            results = {"rates": self._model.rates(), "measurements": self._model.measurements()}
        except Exception as error:
            raise self._failure(error) from error
        for method, result in results.items():
            if not isinstance(result, Mapping):
                raise ValueError(f"{self._title}.{method} must return a dict, from name to number")
            for name, value in result.items():
                if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                    raise ValueError(
                        f"{self._title}.{method} gives {name} = {value!r} at the typical values: "
                        "expected a finite number"
                    )
        if set(results["rates"]) != set(states):
            raise ValueError(
                f"{self._title}.rates must give the rates of {', '.join(states)}, "
                f"but gives those of {', '.join(map(str, results['rates'])) or 'nothing'}"
            )
        for name in set(results["measurements"]) & set(variables):
            raise ValueError(f"{name} is a variable of {self._title}: rename the measurement")
        return list(results["measurements"])

    def _failure(self, error: Exception) -> ModelFailure:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
        line = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
        return ModelFailure(f"{self._title} raised {type(error).__name__}: {error}{line}")

    def _place(self, x: Vector, u: Vector) -> str:
        pairs = [*zip(self.names, x, strict=True), *zip(self._input_keys, u, strict=True)]
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:12])


def _check_declarations(kind: type[Model], inputs: Sequence[str], estimate: Sequence[str]) -> None:
    title, states, needed = kind.__name__, declared(kind, State), declared(kind, Input)
    if getattr(kind, "time_unit", None) not in SECONDS:
        raise ValueError(
            f'{title} needs time_unit = "s", "min", "h" or "d": what its rates are per'
        )
    if not states:
        raise ValueError(f'{title} has no state: declare one as level = State(1.2, "m")')
    free = [*needed, *declared(kind, Parameter)]
    require_known("inputs", inputs, free)
    require_known("estimate", estimate, free)
    named = [*inputs, *estimate]
    for name in free:
        if named.count(name) > 1:
            raise ValueError(f"{name} is named twice under `inputs` and `estimate`")
        if name in needed and name not in named:
            raise ValueError(
                f"the input {name} of {title} has no value: give it a tag or a number under "
                "`inputs`, or list it under `estimate`"
            )
    learned = declared(kind, Learned)
    for name, variable in learned.items():
        require_known(f"{name}.of", variable.of, [v for v in (*states, *free) if v not in learned])
