import math

import numpy as np
import pytest

from cklpe.method.theory.paper_bounds import failure_exact
from cklpe.simulation.complexity import next_budgets, sample_complexity
from cklpe.simulation.curve import pool
from tests.support import cell_of, compute


def point_of(budget, rates, repeats):
    rates = np.array(rates, float)
    columns = {
        "seed_regret": rates,
        "seed_failure_rate": rates,
        "seed_variance": rates * (1 - rates),
    }
    return pool(budget, columns.get, repeats)


def search(true_rate, *, start=(100,), runs=2000, seed=0, limit=10**9):
    rng, points, wanted = np.random.default_rng(seed), [], start
    while wanted:
        points += [point_of(n, [rng.binomial(runs, true_rate(n)) / runs], runs) for n in wanted]
        points.sort(key=lambda point: point.budget)
        wanted = next_budgets(points, 0.05, least=1, limit=limit)
    return sample_complexity(points, 0.05, least=1)


@pytest.mark.parametrize("truth", [30, 4000, 7_000_000])
def test_the_interval_covers_the_crossing_inside_or_outside_the_budgets(truth):
    found = [
        search(lambda n: 0.05 ** math.sqrt(n / truth), seed=seed).values for seed in range(100)
    ]
    covered = np.mean([f["n_empirical_low"] <= truth <= f["n_empirical_high"] for f in found])
    assert covered >= 0.95 - 3 * math.sqrt(0.05 * 0.95 / 100)
    errors = np.log([f["n_empirical"] / truth for f in found])
    assert abs(errors.mean()) < 4 * errors.std() / 10 + 1 / truth
    assert all(f["n_empirical_low"] <= f["n_empirical"] <= f["n_empirical_high"] for f in found)


def test_an_early_dip_is_not_the_answer():
    found = search(lambda n: 0.3 if n < 50 or 200 < n < 5000 else 0.01, start=(25, 100)).values
    assert found["n_empirical_low"] <= 5000 <= found["n_empirical_high"] < 6500


def test_a_rate_that_never_falls_is_nan_with_the_reason():
    found = search(lambda n: 0.2, limit=10**6)
    assert all(map(math.isnan, found.values.values()))
    assert "n=1,000,000" in found.reasons["n_empirical"]


def test_too_few_runs_leave_the_upper_end_open():
    found = search(lambda n: 1.0 * (n < 1000), runs=10)
    assert 850 < found.values["n_empirical"] < 1200
    assert "too few runs" in found.reasons["n_empirical_high"]


def test_errors_allow_for_runs_that_share_a_seed():
    assert point_of(1, [0, 1, 0, 1], 100).regret_se == pytest.approx(math.sqrt(1 / 12))
    assert point_of(1, [0.5] * 4, 100).regret_se == pytest.approx(math.sqrt(0.25 / 399))


def test_the_lower_bound_problem_agrees_with_the_exact_binomial(tmp_path):
    words = "problem=lower_bound policies=10 clusters=1 budgets=[6,100] seeds=4 repeats=5000"
    result = compute(cell_of(*words.split()), tmp_path)
    for point in result.curve:
        exact = point["failure_exact"]
        assert (
            abs(point["failure_rate"] - exact) <= 4 * math.sqrt(exact * (1 - exact) / 20_000) + 1e-4
        )
    truth = 1 + max(n for n in range(1, 6000) if failure_exact(policies=10, budget=n) > 0.05)
    assert result.metrics["n_empirical_low"] <= truth <= result.metrics["n_empirical_high"]
