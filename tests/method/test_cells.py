import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.cells import Cells
from tests.method.small import rows


def test_each_moment_has_its_weight():
    cell = rows([0], [7], count=3, weight=2, propensity=0.25)
    masses = cell.plain, cell.plain_squared, cell.weighted, cell.mixed, cell.squared
    assert [moments.mass[0] for moments in masses] == [
        3 * 2,
        3 * 4,
        3 * 2 * 4,
        3 * 4 * 4,
        3 * 4 * 16,
    ]


def test_merging_weights_the_means():
    merged = rows([1, 0, 1], [0, 9, 6], propensity=[0.5, 0.5, 0.25]).merged("arm")
    assert merged.arm.tolist() == [0, 1]
    assert (merged.count[1], merged.plain.mean[1], merged.plain.scatter[1]) == (2, 3, 18)
    assert merged.weighted.mean[1] == 6 * 4 / (2 + 4)
    assert (merged.lowest[1], merged.highest[1]) == (0, 6)
    assert (merged.least_inverse[1], merged.largest_inverse[1]) == (2, 4)
    assert merged.propensities_vary


def test_an_unseen_arm_is_an_empty_cell():
    arms = rows([2], [5]).by_arm(3)
    assert (arms.count.tolist(), arms.plain.mean.tolist()) == ([0, 0, 1], [0, 0, 5])


def test_a_context_weight_is_part_of_the_inverse_and_of_the_traffic():
    cell = rows([0], [1], propensity=0.5, context_weight=3).reweighted(np.array([2.0]))
    assert (cell.size, cell.traffic[0], cell.weighted.mass[0]) == (1, 6, 12)
    assert cell.with_propensities(np.array([0.25])).weighted.mass[0] == 24


def test_the_design_effect_is_the_mean_size_of_a_samples_unit():
    assert rows([0] * 4, [1] * 4, unit=[0, 0, 0, 1]).design_effect == (3 * 3 + 1) / 4
    assert rows([0, 0], [1, 1], weight=[1, 3]).design_effect == (1 + 9) / 4


def test_sparse_keys_are_grouped_as_dense_ones_are():
    for far in (3, 10**9):
        places, size = rows([0, 1, 0], [0, 0, 0], context=[far, 0, far]).groups("context", "arm")
        assert (places.tolist(), size) == ([1, 0, 1], 2)


@given(st.integers(0, 10**6), st.integers(1, 29))
def test_merging_in_two_steps_is_merging_in_one(seed, cut):
    rng = np.random.default_rng(seed)
    columns = {
        "count": rng.integers(1, 4, 30),
        "weight": 1 + rng.random(30),
        "propensity": rng.random(30),
    }
    cells = rows(rng.integers(3, size=30), rng.normal(size=30), **columns)
    once = cells.merged("arm")
    twice = Cells.joined([cells[:cut].merged("arm"), cells[cut:].merged("arm")]).merged("arm")
    for name in ("plain", "plain_squared", "squared"):
        for field, values in vars(getattr(once, name)).items():
            np.testing.assert_allclose(getattr(getattr(twice, name), field), values, atol=1e-9)
    np.testing.assert_allclose(twice.mixed.mean, once.mixed.mean, atol=1e-12)
