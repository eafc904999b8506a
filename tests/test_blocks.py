import numpy as np
import pytest

from cklpe import InputError, blocks

POLICIES = [[1, 0, 0], [0.9, 0.1, 0], [0, 0.1, 0.9], [0, 0, 1]]


def test_clustering_lowers_sigma_and_the_bound_follows_it():
    center = blocks.barycenter(POLICIES)
    assert center == pytest.approx([0.475, 0.05, 0.475])
    assert blocks.sigma(POLICIES, center) == pytest.approx(1 / 0.475)
    assert blocks.kl_divergence(POLICIES, center)[0] == pytest.approx(-np.log(0.475))
    assert blocks.safe_barycenter(POLICIES, uniform_share=1) == pytest.approx([1 / 3] * 3)
    for method in (blocks.hellinger_kmeans, blocks.kl_medoids):
        assert method(POLICIES, 2).tolist() == [0, 0, 1, 1]
    size = blocks.n_unclustered(policies=4, sigma=2, r_star=1, epsilon=0.1, delta=0.04)
    assert size == pytest.approx(800 * np.log(100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blocks.barycenter([0.5, 0.5]), r"Give \(N, K\)"),
        (lambda: blocks.barycenter([[1, 1]]), "sum to 1"),
        (lambda: blocks.sigma(POLICIES, [0.5, 0.5]), "has 2 arms"),
        (lambda: blocks.kl_medoids(POLICIES, 5), "Give 1 to 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
