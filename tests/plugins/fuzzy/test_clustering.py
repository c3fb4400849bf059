import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sidecut.plugins.fuzzy.clustering import cluster, gustafson_kessel

METHODS = ["subtractive", "spherical", "ellipsoidal", "gustafson_kessel"]


@pytest.mark.parametrize("method", METHODS)
def test_three_blobs_give_three_rules(method):
    random = np.random.default_rng(0)
    truth = np.array([[-1.5, 0], [1.5, 0], [0, 2]])
    samples = np.repeat(truth, 80, axis=0) + random.normal(size=(240, 2)) * [0.3, 0.1]
    centres, radii = cluster(samples, method, 10, 1.0)
    assert len(centres) == 3
    assert cdist(truth, centres).min(axis=1).max() < 0.15
    if method in ("ellipsoidal", "gustafson_kessel"):
        assert (radii[:, 0] > 1.5 * radii[:, 1]).all()


def test_gustafson_kessel_separates_long_parallel_clusters():
    random = np.random.default_rng(0)
    samples = np.repeat([[0, -0.5], [0, 0.5]], 200, axis=0)
    samples = samples + random.normal(size=(400, 2)) * [3, 0.05]
    centres, _ = gustafson_kessel(samples, np.array([[-0.3, -0.4], [0.3, 0.4]]))
    np.testing.assert_allclose(centres[:, 1], [-0.5, 0.5], atol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_equal_samples_give_one_rule(method):
    centres, radii = cluster(np.zeros((20, 2)), method, 5, 1.0)
    np.testing.assert_array_equal(centres, [[0, 0]])
    assert (radii > 0).all()
