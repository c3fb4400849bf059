"""The kit for testing a plugin without an agent, a server or a database."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..replay.bench import Bench, Row
from .plugin import Plugin
from .scan import Quality, Value

__all__ = ["Bench", "check_plugin"]


def check_plugin(
    kind: type[Plugin[Any]], settings: Mapping[str, Any], rows: Sequence[Row], **options: Any
) -> None:
    """Raise AssertionError unless the plugin behaves as the agent needs it to.

    `rows` are at least four scans of good inputs, and `options` are those of `Bench`. A plugin
    that trains is trained on the `history` option first. Checked: outputs are finite at the end;
    two runs agree; a restart changes nothing; bad inputs give no good outputs and do no lasting
    harm.
    """
    if len(rows) < 4:
        raise ValueError("give at least four rows")
    first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]

    def half_run() -> Bench[Any]:
        bench = Bench(kind, settings, **options)
        if bench.plugin.training() is not None:
            bench.train()
        for row in first:
            bench.step(row)
        # The agent starts every controller from the readback after a restart.
        bench._forget_moves()
        return bench

    def require(holds: bool, complaint: str) -> None:
        if not holds:
            raise AssertionError(f"{kind.__name__}: {complaint}")

    def require_finite(outputs: dict[str, Value], when: str) -> None:
        for name, value in outputs.items():
            require(value.quality is not Quality.BAD, f"{name} is bad {when}: {value.reason}")

    def require_same(bench: Bench[Any], complaint: str) -> None:
        for row, wanted in zip(second, expected, strict=True):
            got = bench.step(row)
            for name in wanted.keys() | got.keys():
                a, b = (outputs.get(name, Value(math.nan)).value for outputs in (wanted, got))
                same = np.isclose(a, b, rtol=1e-6, atol=1e-9, equal_nan=True)
                require(bool(same), f"{complaint}: {name} is {b}, not {a}")

    bench = half_run()
    expected = [bench.step(row) for row in second]
    require(bool(expected[-1]), "the last step gave no outputs")
    require_finite(expected[-1], "after good inputs")
    require_same(half_run(), "two equal runs differ")

    bench = half_run()
    bench.restart()
    require_same(bench, "a restart changes the outputs; keep what they depend on in `state`")

    bench = half_run()
    for tag in first[-1]:
        bench.step({**first[-1], tag: math.nan})
    outputs = bench.step({})
    good = [name for name, value in outputs.items() if value.quality is Quality.GOOD]
    require(not good or not first[-1], f"{', '.join(good)} is good though every input is bad")
    require_finite([bench.step(row) for row in second][-1], "long after a bad input")
