import numpy as np
import pytest

from sidecut.plugins.fuzzy.criteria import Moments, judge, redundant


def test_recursive_potential_and_scatter_equal_their_definitions():
    random = np.random.default_rng(0)
    samples, scale = 1e6 + random.normal(size=(50, 3)), np.array([1, 2, 0.5])
    moments = Moments(0, np.zeros(3), np.zeros(3))
    for count, sample in enumerate(samples, 1):
        moments.add(sample)
        for point in (samples[0], samples[-1]):
            scatter = (((samples[:count] - point) / scale) ** 2).sum(axis=1).mean()
            assert moments.scatter(point, scale) == pytest.approx(scatter, rel=1e-6)
            assert moments.potential(point, scale) == pytest.approx(1 / (1 + scatter), rel=1e-6)


@pytest.mark.parametrize(
    ("potential", "distance", "verdicts"),
    [
        (0.6, 0.1, "RRRRRKR"),
        (0.6, 0.3, "ARRRRKR"),
        (0.6, 0.7, "AAAAAAA"),
        (0.6, 2.0, "AAARAAA"),
        (0.31, 0.7, "KAKKKAK"),
        (0.45, 0.3, "KKKKKKK"),
        (0.1, 0.7, "KKAAKAK"),
    ],
)
def test_criteria_a_to_g(potential, distance, verdicts):
    potentials, distances = np.array([0.3, 0.5]), np.array([distance, 9])
    given = [judge(criterion, potential, potentials, distances) for criterion in "ABCDEFG"]
    assert "".join(verdict[0].upper() for verdict in given) == verdicts


def test_the_weaker_of_two_close_rules_is_redundant():
    radii, potentials = np.ones((3, 1)), np.array([0.5, 0.2, 0.1])
    assert redundant(np.array([[0], [0.2], [3]]), radii, potentials) == 1
    assert redundant(np.array([[0], [1.0], [3]]), radii, potentials) is None
