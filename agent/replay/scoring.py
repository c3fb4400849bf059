"""Compares a replay's estimates, and the baselines, with the lab."""

from dataclasses import dataclass

import numpy as np

from ..config.model import Config
from ..historian.records import LabEntry
from ..labs.blunder_rule import as_result, is_possible_blunder
from ..sdk import History
from .baselines import Vector, hold_last_lab, pls_with_bias
from .engine import Outcome, row_before

HOLD = "hold the last lab"
PLS = "PLS + bias"
HEADINGS = ("estimate", "results", "RMSE", "mean abs. error", "mean abs. %", "bias", "in interval")


@dataclass(frozen=True)
class Comparison:
    """All the estimates of one lab property."""

    lab: str
    series: dict[str, Vector]
    """Each estimate at each scan."""
    bands: dict[str, tuple[Vector, Vector]]
    results: list[LabEntry]
    """The accepted results sampled during the replay."""
    scans: list[int]
    """For each, the last scan up to its sampling time that did not know it."""
    held: list[LabEntry]
    with_held: dict[str, float]
    """Each estimate's RMSE if the results that were held as possible blunders count too."""

    @property
    def values(self) -> Vector:
        return np.array([result.value for result in self.results])

    def remark(self) -> str:
        text = (
            f"{len(self.results)} accepted results were sampled during the replay. Those for "
            "which every estimate has a value are scored, against what it said before they were "
            "known."
        )
        if self.held:
            text += f" Held results, which are left out: {len(self.held)}."
        if self.with_held:
            figures = ", ".join(f"{name} {error:.3g}" for name, error in self.with_held.items())
            text += f" If the possible blunders among them were right, the RMSE is: {figures}."
        return text

    def table(self) -> list[list[str | float | int | None]]:
        """A row under HEADINGS for each estimate, all scored on the same results.

        Those are the results for which every estimate has a value; one that has none at all is
        left out of that.
        """
        errors = {name: series[self.scans] - self.values for name, series in self.series.items()}
        given = [~np.isnan(error) for error in errors.values() if not np.isnan(error).all()]
        common = np.all(given, axis=0) if given else np.zeros(len(self.results), dtype=bool)
        values = self.values[common]
        rows: list[list[str | float | int | None]] = []
        for name, every in errors.items():
            error = every[common]
            if not len(error) or np.isnan(error).any():
                rows.append([name, 0, None, None, None, None, None])
                continue
            percent = 100 * float(np.mean(np.abs(error / values))) if np.all(values > 0) else None
            covered = None
            if name in self.bands:
                low, high = (side[self.scans][common] for side in self.bands[name])
                covered = f"{100 * np.mean((low <= values) & (values <= high)):.0f} %"
            sizes = (np.sqrt(np.mean(error**2)), np.mean(np.abs(error)), percent, np.mean(error))
            rounded = [None if size is None else float(f"{size:.3g}") for size in sizes]
            rows.append([name, len(error), *rounded, covered])
        return rows


def compare(config: Config, outcome: Outcome) -> list[Comparison]:
    """One comparison for each lab property that a plugin estimates."""
    record, times = outcome.record, outcome.times
    comparisons = []
    for lab, entries in outcome.labs.items():
        plugins = [p for p in config.estimators(lab) if f"{p.name}.value" in outcome.outputs]
        if not plugins:
            continue
        accepted = [entry for entry in entries if entry.status == "accepted"]
        known = [as_result(entry) for entry in accepted]
        inputs = History(0.0, record.times, record.columns).matrix(plugins[0].tags)
        series = {p.name: outcome.outputs[f"{p.name}.value"] for p in plugins}
        series[HOLD] = hold_last_lab(times, known)
        series[PLS] = pls_with_bias(record.times, inputs, known, outcome.start)[outcome.rows]
        bands = {
            p.name: (outcome.outputs[f"{p.name}.low"], outcome.outputs[f"{p.name}.high"])
            for p in plugins
            if {f"{p.name}.low", f"{p.name}.high"} <= outcome.outputs.keys()
        }
        held = [e for e in entries if e.status == "held" and e.sampled_at >= outcome.start]
        results, scans = _scorable(accepted, outcome)
        # They are held for their distance from our estimate, so leaving them out favours us.
        doubted, their_scans = _scorable([e for e in held if is_possible_blunder(e)], outcome)
        truth = np.array([entry.value for entry in results + doubted])
        errors = {name: values[scans + their_scans] - truth for name, values in series.items()}
        with_held = {
            name: float(np.sqrt(np.nanmean(error**2)))
            for name, error in errors.items()
            if doubted and not np.isnan(error).all()
        }
        comparisons.append(Comparison(lab, series, bands, results, scans, held, with_held))
    return comparisons


def _scorable(entries: list[LabEntry], outcome: Outcome) -> tuple[list[LabEntry], list[int]]:
    """The entries with a value and a scan shortly before their sampling, and those scans."""
    times, rows = outcome.times, outcome.record.times
    longest_age = 3 * float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    kept, scans = [], []
    for entry in entries:
        row = row_before(rows, outcome.rows, entry)
        if row is not None and entry.sampled_at - rows[row] <= longest_age and not entry.censored:
            kept.append(entry)
            scans.append(int(np.searchsorted(times, rows[row])))
    return kept, scans
