"""A replay's scores and plots, as one HTML file that opens offline."""

import base64
import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..config.model import Config
from ..historian.records import LabEntry
from .baselines import Vector
from .engine import Outcome
from .scoring import HEADINGS, HOLD, PLS, Comparison

MOST_VALUES = 3_000_000
"""In all series together, which is 16 MB. Beyond it, neighbouring scans are merged."""
_STRIPS_A_PLOT = 4


def render(
    config: Config, history_name: str, outcome: Outcome, comparisons: Sequence[Comparison]
) -> str:
    """The page. It holds every scan, and thins them to the width of the screen at each zoom."""
    count = 1 + len(outcome.outputs) + 2 * len(comparisons)
    merged = math.ceil(2 * count * len(outcome.rows) / MOST_VALUES)
    packer = _Packer(merged if merged > 2 else 1)
    compared = {
        f"{name}.{output}"
        for comparison in comparisons
        for name in comparison.series
        for output in (("value", "low", "high") if name in comparison.bands else ("value",))
    }
    others = {
        name: _output_plots(config, outcome, name, compared, packer) for name in config.plugins
    }
    data = {
        "times": packer.times(outcome.times),
        "labs": [_lab_plots(c, config.labs[c.lab].unit, packer) for c in comparisons],
        "outputs": others,
    }
    pages = Environment(
        loader=PackageLoader(str(__package__)), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["cell"] = _cell
    return pages.get_template("report.html").render(
        history_name=history_name,
        config=config,
        outcome=outcome,
        comparisons=comparisons,
        headings=HEADINGS,
        columns=_columns,
        merged=packer.merged,
        data=data,
        plotly=_script("plotly", "package_data/plotly.min.js"),
        plot=_script("sidecut.agent.web", "static/plot.js"),
    )


class _Packer:
    """Columns as base64. Of each `merged` scans it keeps the lowest and the highest value."""

    def __init__(self, merged: int) -> None:
        self.merged = merged

    def times(self, times: Vector) -> str:
        return _base64(self._extremes(times).astype("<f8"))

    def values(self, values: Vector) -> str:
        with np.errstate(over="ignore"):
            return _base64(self._extremes(values).astype("<f4"))

    def _extremes(self, column: Vector) -> Vector:
        if self.merged == 1:
            return column
        starts = np.arange(0, len(column), self.merged)
        pairs = np.fmin.reduceat(column, starts), np.fmax.reduceat(column, starts)
        return np.column_stack(pairs).ravel()


def _lab_plots(comparison: Comparison, unit: str, packer: _Packer) -> dict[str, Any]:
    estimates = [
        {
            "name": name,
            "baseline": name in (HOLD, PLS),
            "values": packer.values(series),
            "band": [packer.values(side) for side in comparison.bands.get(name, ())],
            "at_results": [v if math.isfinite(v) else None for v in series[comparison.scans]],
        }
        for name, series in comparison.series.items()
        if not np.isnan(series).all()
    ]
    results, held = _points(comparison.results), _points(comparison.held)
    return {"unit": unit, "estimates": estimates, "results": results, "held": held}


def _points(entries: Sequence[LabEntry]) -> dict[str, list[float]]:
    return {"times": [e.sampled_at for e in entries], "values": [e.value for e in entries]}


def _output_plots(
    config: Config, outcome: Outcome, plugin: str, compared: set[str], packer: _Packer
) -> list[list[dict[str, Any]]]:
    """Plots of a few strips each: a strip for each output, with the tag that it is named after."""
    strips = []
    for tag, column in outcome.outputs.items():
        owner, _, output = tag.partition(".")
        if owner != plugin or tag in compared or np.isnan(column).all():
            continue
        lines = [{"name": tag, "values": packer.values(column)}]
        source = output.removesuffix("_setpoint")
        if source in config.plugins[plugin].tags and source in outcome.record.columns:
            recorded = outcome.record.columns[source][outcome.rows]
            lines.insert(0, {"name": source, "values": packer.values(recorded)})
        strips.append({"unit": config.unit(tag), "lines": lines})
    return [strips[at : at + _STRIPS_A_PLOT] for at in range(0, len(strips), _STRIPS_A_PLOT)]


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list({heading: None for row in rows for heading in row})


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)


def _base64(array: np.ndarray[Any, Any]) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _script(package: str, path: str) -> str:
    return files(package).joinpath(path).read_text("utf-8").replace("</script", r"<\/script")
