import numpy as np
import pytest

from cklpe.method.design.one_shot import barycenter
from cklpe.method.theory.divergence import largest_weight
from cklpe.simulation import problems
from cklpe.simulation.pipeline import generate_problem
from tests.support import cell_of


def test_the_default_instance_is_the_papers():
    problem = generate_problem(cell_of().settings)
    assert round(problem.values.max(), 2) == 2.33
    np.testing.assert_allclose(problem.rewards.means, 3 - 0.05 * np.arange(100), atol=1e-12)
    assert 1 < (problem.rewards.stds**2).min() < (problem.rewards.stds**2).max() < 3
    groups = np.split(problem.policies, np.cumsum([25, 50, 25, 825, 50]))
    preferred = [np.flatnonzero(g.mean(axis=0) > 3 * np.median(g)).tolist() for g in groups]
    assert preferred == [[2], [3, 5], [22, 24, 34], [23, 99], [99], [53]]


@pytest.mark.parametrize("name", ["paper", "lone_best", "random"])
@pytest.mark.parametrize("size", [(1, 2), (2, 2), (7, 3), (100, 10), (30, 500)])
def test_every_size_gives_policies(name, size):
    problem = problems.GENERATORS[name](np.random.default_rng(0), *size)
    assert problem.policies.shape == size
    np.testing.assert_allclose(problem.policies.sum(axis=1), 1)
    assert name != "lone_best" or problem.values.argmax() == size[0] // 2


def test_the_lower_bound_has_the_papers_gap_and_sigma():
    problem = problems.lower_bound(None, 10, 2)
    np.testing.assert_allclose(problem.regrets[1:], (1 / 10 - 1 / 90) * 0.8)
    assert largest_weight(problem.policies, barycenter(problem.policies)) == pytest.approx(5)


def test_three_arms_start_uniform_and_sigma_tends_to_198():
    np.testing.assert_allclose(barycenter(problems.three_arm(None, 3, 3).policies), 1 / 3)
    many = problems.three_arm(None, 10**6, 3).policies
    assert largest_weight(many, barycenter(many)) == pytest.approx(198, abs=0.05)


@pytest.mark.slow
def test_the_instance_follows_the_problem_alone_unless_resampled():
    def first_row(*words, index=0):
        return generate_problem(cell_of("policies=12", *words).settings, index).policies[0].tolist()

    assert first_row() == first_row("clusters=2", "design=minimax", "seed=5", index=3)
    assert first_row() != first_row("problem.seed=1")
    assert first_row("problem.resample=true") != first_row("problem.resample=true", index=1)
    assert first_row("problem.resample=true") == first_row("problem.resample=true", "clusters=2")
