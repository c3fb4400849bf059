"""Keeps a stretch of well-excited operation in the model after it has left the training window.

Under good control the moves only cancel what is not measured, and such data cannot show a gain.
A model that is trained on nothing else forgets it.
"""

from dataclasses import replace

import numpy as np

from ...common.arrays import Array
from ..inputs.features import FeatureMap
from ..inputs.samples import Samples

# How many times the variance of today's moves a stretch must have to be worth keeping.
_MORE_EXCITED = 4.0


def choose_archive(samples: Samples, archive: Samples | None, influence: Array) -> Samples | None:
    """The best excited of `archive` and the stretches of `samples`, if the newer half is quiet."""
    length = len(samples) // 6
    if length < 10:
        return archive
    stretches = [samples[first : first + length] for first in range(0, 3 * length, length // 2)]
    if archive is not None:
        stretches.append(archive)

    def excitation(stretch: Samples) -> float:
        moves = np.diff(stretch.features.mean(axis=1), axis=0)
        return float(influence @ np.log(np.abs(moves).mean(axis=0) ** 2 + 1e-6))

    best = max(stretches, key=excitation)
    quiet = excitation(samples[len(samples) // 2 :])
    return best if excitation(best) > quiet + np.log(_MORE_EXCITED) else None


def with_archive(samples: Samples, archive: Samples | None, most: int | None = None) -> Samples:
    """The newest `most` samples, after the archived ones that are older than these."""
    samples = samples[-most:] if most else samples
    if archive is None:
        return samples
    return archive[archive.sampled_at < samples.sampled_at[0]].joined(samples)


def in_plant_units(archive: Samples, feature_map: FeatureMap, inputs: int) -> Array:
    """The archived features, shape (results, blocks, inputs); NaN for unused inputs."""
    features = np.full((*archive.features.shape[:2], inputs), np.nan)
    features[:, :, feature_map.used] = archive.features * feature_map.scale + feature_map.center
    return features


def rescaled(archive: Samples, features: Array, feature_map: FeatureMap) -> Samples | None:
    """The archive with `features`, in plant units, put in another map; None if lags differ."""
    if features.shape[1] != len(feature_map.edges) + 1:
        return None
    scaled = (features[:, :, feature_map.used] - feature_map.center) / feature_map.scale
    return replace(archive, features=np.nan_to_num(scaled))
