"""Training rows: cleaned, scaled, and cut into batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ...common.errors import TooLittleData
from ...common.outliers import without_wild_values
from ..model import Scaling
from ..recurrent.network import SequenceBatch
from . import series
from .series import Windows

FEWEST_ROWS = 300
FEWEST_REFERENCES = 100


@dataclass(frozen=True)
class TrainingRows:
    """Evenly spaced rows, NaN where a value is missing. `reference` is shaped like `measured`."""

    measured: Array
    inputs: Array
    reference: Array

    def cleaned(self, names: Sequence[str]) -> "TrainingRows":
        """Without gross errors. `names` are those of the measurements and inputs, for messages."""
        measured = _by_column(series.without_faults, self.measured)
        inputs = _by_column(without_wild_values, self.inputs)
        for name, column in zip(names, [*measured.T, *inputs.T], strict=True):
            count = int(np.isfinite(column).sum())
            if count < FEWEST_ROWS:
                raise TooLittleData(
                    f"training needs {FEWEST_ROWS} good rows of {name}, and there are {count}: "
                    "import history, or let the agent record more"
                )
        reference = _by_column(without_wild_values, self.reference)
        for precise, noisy in zip(reference.T, measured.T, strict=True):
            # A frozen or spiking reference shows as a difference that noise cannot explain.
            difference = precise - noisy
            known = np.isfinite(difference)
            if known.sum() >= FEWEST_REFERENCES:
                difference -= np.median(difference[known])
                scatter = 1.4826 * np.median(np.abs(difference[known]))
                precise[np.abs(difference) > 6 * scatter] = np.nan
                jitter = np.sqrt(series.quiet_variance(np.diff(noisy)))
                related = scatter < max(3 * jitter, 0.7 * np.nanstd(noisy))
                if related and scatter > 0 and np.nanmax(precise) > np.nanmin(precise):
                    continue
            precise[:] = np.nan
        return TrainingRows(measured, inputs, reference)

    def scaling(self) -> Scaling:
        """Units in which the error of each tag's best exponential filter is 1."""
        modelled = np.nanmax(self.measured, axis=0) > np.nanmin(self.measured, axis=0)
        if not modelled.any():
            raise TooLittleData("every measurement is constant in the history: nothing to learn")
        measured, reference = self.measured[:, modelled], self.reference[:, modelled]
        usual = np.array([series.best_filter(column)[1] for column in measured.T])
        spread = np.nanstd(measured, axis=0)
        unit = np.maximum(usual, np.where(usual > 0, 1e-3, 0.1) * spread)
        differences = [column[np.isfinite(column)] for column in (measured - reference).T]
        offset = np.array([_offset(difference) for difference in differences])
        centre = np.nanmedian(measured, axis=0)
        distance = np.abs(measured - centre) / unit
        varies = np.nanmax(self.inputs, axis=0) > np.nanmin(self.inputs, axis=0)
        return Scaling(
            modelled=modelled,
            centre=centre - offset,
            unit=unit,
            offset=offset,
            reach=np.maximum(np.nanmax(distance, axis=0), 1),
            width=np.maximum(np.nanmedian(distance, axis=0), 1),
            input_centre=np.nanmean(self.inputs, axis=0),
            input_factor=varies / np.where(varies, np.nanstd(self.inputs, axis=0), 1),
        )

    def scaled(self, scaling: Scaling) -> "TrainingRows":
        """In a network's units, with inputs held through their gaps."""
        inputs = series.forward_filled(scaling.inputs(self.inputs))
        return TrainingRows(
            scaling.measured(self.measured), inputs, scaling.reference(self.reference)
        )

    def batch(self, windows: Windows, noise: Array | None = None) -> SequenceBatch:
        """Scaled rows as sequences. Reference + `noise` replaces a measurement where both exist."""
        measured = windows.take(self.measured)
        if noise is not None:
            redrawn = windows.take(self.reference) + noise
            measured = np.where(np.isnan(redrawn + measured), measured, redrawn)
        seen = np.isfinite(measured)
        level = np.where(
            seen[0], measured[0], windows.take(series.forward_filled(self.measured))[0]
        )
        return SequenceBatch(
            np.nan_to_num(measured), seen.astype("f"), windows.take(self.inputs), level
        )


def _offset(difference: Array) -> float:
    """A sensor's mean difference from its reference, unless chance explains it."""
    if not difference.size:
        return 0.0
    mean = float(difference.mean())
    return mean if abs(mean) > 4 * difference.std() / np.sqrt(difference.size) else 0.0


def _by_column(clean: Callable[[Array], Array], table: Array) -> Array:
    cleaned = np.empty(table.shape)
    for index, column in enumerate(table.T):
        cleaned[:, index] = clean(column)
    return cleaned
