"""Finding the plant test in the history."""

from collections.abc import Sequence

import numpy as np

from sidecut.agent.sdk import History

from ...common.arrays import Array
from ...common.errors import TooLittleData
from ...common.grid import on_grid
from ...common.lags import complete_rows
from ...common.outliers import without_spikes

HISTORY_ROWS = 200_000
MIN_ROWS = 200
_MAX_ROWS = 6000  # keeps a training within seconds
_BLOCK = 250  # rows that are kept or left out together
_QUIET = 0.1  # of the most active block's deviation; less adds only noise and drift
_TRAVEL = 3.5  # times its range that an mv must travel: up and down about twice
_COLLINEAR = 0.99  # the correlation beyond which two mvs' effects cannot be told apart


def find_plant_test(
    history: History, period: float, cvs: Sequence[str], mvs: Sequence[str], others: Sequence[str]
) -> Array:
    """The rows (cvs, mvs, others) in which the mvs moved most, one a scan, with NaN for gaps.

    Raises TooLittleData, with what to do, if they cannot give a model.
    """
    tags = [*cvs, *mvs, *others]
    table = history.matrix(tags)
    for tag, column in zip(tags, table.T, strict=True):
        if (count := np.isfinite(column).sum()) < MIN_ROWS:
            raise TooLittleData(
                f"the history has {count} good values of {tag}, and a model needs {MIN_ROWS}: run "
                "a plant test with `step_test`, or import one"
            )
    table = on_grid(history.times, table, period)
    complete = complete_rows(table)
    if np.sum(complete[1:] & complete[:-1]) < MIN_ROWS - 1:
        raise TooLittleData(
            f"the history has fewer than {MIN_ROWS} rows with all of {', '.join(tags)} at the scan "
            f"period of {period:g} s (its rows are mostly {np.median(np.diff(history.times)):g} s "
            "apart): record more, or set the period to that of the plant test"
        )
    for cv in table.T[: len(cvs)]:
        # A plant does not leave its whole range and come back within two scans.
        cv[:] = without_spikes(cv, float(np.ptp(np.nanquantile(cv, [0.01, 0.99]))))
    moved = slice(len(cvs), len(cvs) + len(mvs))
    table = _most_active(table, moved)
    complete = complete_rows(table)
    for tag, column in zip(tags, table[complete].T[: moved.stop], strict=False):
        # A cv that integrates may drift one way through a good test.
        crossings = _TRAVEL if tag in mvs else 0
        if not len(column) or abs(np.diff(column)).sum() <= crossings * np.ptp(column):
            raise TooLittleData(
                f"{tag} hardly moves in the history: a plant test must step every mv up and down "
                "several times"
            )
    correlations = np.atleast_2d(np.corrcoef(table[complete, moved].T)) - np.eye(len(mvs))
    if abs(correlations).max() > _COLLINEAR:
        pair = divmod(int(np.argmax(abs(correlations))), len(mvs))
        raise TooLittleData(
            f"{mvs[pair[0]]} and {mvs[pair[1]]} always move together in the history, so their "
            "effects cannot be told apart: step them independently"
        )
    return table


def _most_active(table: Array, moved: slice) -> Array:
    """Without long quiet spells, and no longer than training can handle in seconds."""
    blocks = np.arange(len(table)) // _BLOCK
    usable = np.isfinite(table).all(axis=1, keepdims=True)
    parts = np.split(np.where(usable, table[:, moved], np.nan), range(_BLOCK, len(table), _BLOCK))
    activity = []
    for part in parts:
        good = part[np.isfinite(part[:, 0])]
        activity.append(good.std(axis=0) if len(good) else np.zeros(part.shape[1]))
    shares = (np.array(activity) / np.maximum(np.max(activity, axis=0), 1e-300)).max(axis=1)
    # A slow response goes on in the next block.
    shares[1:] = np.maximum(shares[1:], 0.5 * shares[:-1])
    ranked = np.argsort(shares, kind="stable")[::-1][: _MAX_ROWS // _BLOCK]
    kept = np.flatnonzero(np.isin(blocks, ranked[shares[ranked] >= _QUIET * shares.max()]))
    return on_grid(kept.astype(float), table[kept], 1)
