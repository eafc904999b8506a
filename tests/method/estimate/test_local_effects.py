import numpy as np
import pytest

from cklpe.method.estimate.local_effects import LocalEffects, SeenPairs, variance_components


def effects(residuals, *, count=1.0, scatter=0.0, consensus=0.25):
    """Of one model, which has seen a pair for each entry of the (X, S) `residuals`."""
    contexts = np.indices(np.shape(residuals))[0].ravel()
    pairs = SeenPairs(
        models=np.zeros_like(contexts),
        contexts=contexts,
        counts=np.full(len(contexts), count),
        residuals=np.ravel(residuals).astype(float),
        consensus=np.full(len(contexts), consensus),
    )
    return LocalEffects(pairs, np.array([scatter]), len(residuals))


@pytest.mark.parametrize(
    ("samples", "levels", "between", "total", "noise", "variance"),
    [
        (8, 2, 8, 12, (4 + 6) / 10, (8 - 2) / 8),
        (8, 2, 1, 12, (11 + 6) / 10, 0),  # the levels differ less than noise would make them
        (4, 4, 12, 12, 3, 0),  # no level has two samples
        (0, 0, 0, 0, 0, 0),
    ],
)
def test_variance_components(samples, levels, between, total, noise, variance):
    found = variance_components(
        samples=np.array([samples]),
        levels=np.array([levels]),
        between=np.array([between]),
        total=np.array([total]),
    )
    assert np.ravel(found) == pytest.approx([noise, variance])


def test_one_pair_in_each_context_shows_only_its_own_effect():
    # σ² = 1 and τ² = 0.75, as above, so each mean is shrunk by 0.75 / (0.75 + 1/4).
    found = effects([[-1], [1]], count=4.0, scatter=4.0)
    assert found.by_pair == pytest.approx([-0.75, 0.75])
    assert not found.by_context.any()
    assert not found.rivalry.any()


def test_arms_that_move_together_give_the_context_an_effect():
    # σ² = 1. The four products of 1 and four prior ones of 0 give τ_u² = 1/2, so u = ±1 / (1 + 1).
    found = effects([[1, 1], [-1, -1]])
    assert found.by_context[0] == pytest.approx([0.5, -0.5])
    assert not found.by_pair.any()
    assert not found.rivalry.any()


def test_arms_that_move_apart_are_rivals():
    # The eight pairs that are seen in twos have equal g·e, so ρ = 1 · (1 - 2/8). In the last
    # context the one seen arm falls short by 1, which goes to a consensus of 0.75 + 0.02.
    pairs = SeenPairs(
        models=np.zeros(9, dtype=int),
        contexts=np.arange(9) // 2,
        counts=np.ones(9),
        residuals=np.array([1.0, -1] * 4 + [-1]),
        consensus=np.full(9, 0.25),
    )
    found = LocalEffects(pairs, np.zeros(1), 5)
    assert found.rivalry[0] == pytest.approx([0, 0, 0, 0, 0.75 / 0.77])


def test_a_single_context_has_no_rivalry():
    assert not effects([[1, -1] * 4 + [0.5]], consensus=0.1).rivalry.any()
