import numpy as np
import pytest
from numpy.testing import assert_allclose

from assim.linalg.gain import Gain
from assim.linalg.transform import Transform
from assim.support.random import Stream


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("shape", [(3, 8), (8, 3), (5, 5)])
def test_the_gain_equals_the_dense_posterior(shape, scale):
    rng = np.random.default_rng(0)
    S, innovation = scale * rng.normal(size=shape), rng.normal(size=shape[1])
    stacked = np.vstack([S.T, np.eye(len(S))])
    inverse, gain = np.linalg.pinv(stacked), Gain.of(S)
    root = gain.contract(np.eye(len(S)))
    assert_allclose(root @ root, inverse @ inverse.T, atol=1e-10)
    assert_allclose(gain.mean(innovation), inverse[:, : shape[1]] @ innovation, atol=1e-10)


@pytest.mark.parametrize("ranks", [(1, 2), (1, 6), (6, 1), (4, 4)])
def test_transforms_compose_as_matrices(ranks):
    rng = np.random.default_rng(0)
    factors = [(rng.normal(size=(9, rank)), rng.normal(size=(rank, 9))) for rank in ranks]
    first, second = (np.eye(9) + left @ right for left, right in factors)
    both = Transform.of(*factors[0]).then(Transform.of(*factors[1]))
    assert_allclose(both.pull_back(np.eye(9)), second @ first, atol=1e-12)


@pytest.mark.parametrize("size", [3, 1500, 5000])
def test_a_members_draws_do_not_depend_on_who_else_is_drawn(size):
    stream = Stream(1).at("error", 4)
    assert (stream.normal(range(3, 8), size) == stream.normal(range(10), size)[3:8]).all()
    assert (stream.normal(range(2), size) != Stream(1).at("error", 5).normal(range(2), size)).all()
