import numpy as np
import pytest

from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import partition
from cklpe.method.estimate.from_totals import FROM_TOTALS, pick_best
from cklpe.simulation.engines.categorical import Categorical
from cklpe.simulation.engines.one_shot_by_arm import OneShot, without_hopeless_clusters
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed
from tests.oracle import per_sample_estimates
from tests.support import assert_same_mean

POLICIES = np.array([[0.7, 0.3, 0], [0, 0.1, 0.9], [0.2, 0.8, 0], [0.3, 0.3, 0.4], [0.6, 0, 0.4]])
CLUSTERED = partition(POLICIES, np.array([0, 1, 0, 2, 1]), barycenter)
MEANS, STDS = np.array([0.6, 0.2, 0.5]), np.array([1.0, 0, 2])
SEEN = [[1, 1, 1, 5], [2], [-1, 0, 3, 3]]
REWARDS = {
    "gaussian": (Gaussian(MEANS, STDS), lambda rng, arms: rng.normal(MEANS[arms], STDS[arms])),
    "bernoulli": (Bernoulli(MEANS), lambda rng, arms: 1.0 * rng.binomial(1, MEANS[arms])),
    "observed": (
        Observed(
            np.array([0, 0, 1, 2, 2, 2, 2]),
            np.array([1.0, 5, 2, -1, 0, 3, 3]),
            np.array([3.0, 1, 1, 1, 1, 1, 1]),
        ),
        lambda rng, arms: np.array(
            [SEEN[arm][rng.integers(len(SEEN[arm]))] for arm in arms], float
        ),
    ),
}


@pytest.mark.parametrize("samples", [[2, 3, 1], [25, 20, 15]], ids=["single draws", "multinomial"])
@pytest.mark.parametrize("estimator", FROM_TOTALS)
@pytest.mark.parametrize("kind", REWARDS)
@pytest.mark.slow
def test_the_engine_matches_the_per_sample_oracle(kind, estimator, samples):
    (rewards, draw), rng = REWARDS[kind], np.random.default_rng(0)
    engine = OneShot(CLUSTERED, rewards, FROM_TOTALS[estimator])
    fast = engine.estimates(rng, np.array(samples), 20_000)[:, np.argsort(engine.order)]
    plain = np.array(
        [
            per_sample_estimates(
                rng, POLICIES, CLUSTERED.labels, CLUSTERED.behaviors, samples, draw, estimator
            )
            for _ in range(1200)
        ]
    )
    assert_same_mean(fast, plain)
    assert_same_mean(fast**2, plain**2)
    picks = engine.picks(rng, np.array(samples), 5000)
    assert_same_mean(np.eye(5)[picks], np.eye(5)[pick_best(rng, plain.round(12))])


@pytest.mark.parametrize("kind", REWARDS)
def test_scatter_matches_that_of_single_rewards(kind):
    (rewards, draw), rng, counts = REWARDS[kind], np.random.default_rng(1), np.array([6, 3, 1])
    data = rewards.data(rng, np.tile(counts, (20_000, 1)))
    plain = [
        [n * draw(rng, np.full(n, arm)).var() for arm, n in enumerate(counts)] for _ in range(2000)
    ]
    assert_same_mean(data.scatter, plain)


def test_a_trillion_samples_give_the_true_values():
    engine = OneShot(CLUSTERED, Gaussian(MEANS, STDS), FROM_TOTALS["ips"])
    found = engine.estimates(np.random.default_rng(0), np.full(3, 10**12), 2)
    np.testing.assert_allclose(found[0], (POLICIES @ MEANS)[engine.order], atol=2e-5)


def test_single_draws_follow_their_rows_and_skip_zeros():
    table, draws = np.array([[0, 0.2, 0, 0.8, 0], [0.5, 0.1, 0.1, 0, 0.3]]), 40_000
    drawn = Categorical(table).draw(np.random.default_rng(0), np.repeat([[0], [1]], draws, axis=1))
    shares = np.array([np.bincount(row, minlength=5) for row in drawn]) / draws
    assert (np.abs(shares - table) <= 4 * np.sqrt(table * (1 - table) / draws)).all()


def test_r_star():
    assert Gaussian(np.array([1.0, 3]), np.array([2.0, 1])).r_star == 5
    assert Gaussian(np.array([-1.0, 3]), np.zeros(2)).r_star == 4
    assert REWARDS["observed"][0].r_star == 6


def test_leaving_out_hopeless_clusters_does_not_change_the_picks():
    problem = Problem(np.eye(4), Gaussian(np.array([-1, 0.99, 0.0, 1]), np.ones(4)))
    clustered, rng = partition(problem.policies, np.arange(4), barycenter), np.random.default_rng(0)
    assert without_hopeless_clusters(clustered, problem, np.full(4, 100)) is clustered
    samples = np.full(4, 5000)
    live = without_hopeless_clusters(clustered, problem, samples)
    engines = [OneShot(part, problem.rewards, FROM_TOTALS["ips"]) for part in (live, clustered)]
    assert engines[0].order.tolist() == [1, 3]
    assert_same_mean(*(np.eye(4)[engine.picks(rng, samples, 10_000)] for engine in engines))
