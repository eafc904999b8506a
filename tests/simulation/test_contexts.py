"""Runs with contexts, against the method written out sample by sample."""

import json

import numpy as np
import pytest

from cklpe.method.behavior import Behavior
from cklpe.method.design.allocation import apportion, scheduled_counts
from cklpe.method.design.one_shot import DESIGNS, barycenter, disagreement
from cklpe.method.design.over_pairs import behavior_of
from cklpe.method.design.partition import partition
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.from_totals import FROM_TOTALS
from cklpe.method.estimate.reward_model import RewardModel
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.estimate.weight_transforms import WEIGHT_TRANSFORMS
from cklpe.method.folds import FOLDS
from cklpe.method.policies import Probabilities
from cklpe.simulation.engines.by_pair import PairRuns
from cklpe.simulation.engines.one_shot_by_arm import OneShot, split_test_picks
from cklpe.simulation.engines.pair_aims import take_aim
from cklpe.simulation.engines.pair_estimates import PairEstimates
from cklpe.simulation.engines.pair_samples import PairSamples, draw
from cklpe.simulation.pipeline import run_seed
from cklpe.simulation.problems import ProblemContexts, segments
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed
from cklpe.simulation.settings import PAIR_ESTIMATORS
from tests.oracle import dense, next_behavior_by_pair
from tests.support import assert_same_mean, cell_of, compute

SMALL = ("problem=segments", "policies=6", "arms=3", "problem.segments=5")


def small(noise="bernoulli"):
    return segments(np.random.default_rng(0), 5, 3, segments=6, noise=noise)


def samples_as_cells(problem, pairs, rewards, features):
    contexts, arms = np.divmod(pairs, problem.shape[2])
    known = problem.contexts.features[contexts] if features else None
    return TrainingSet(contexts, arms, np.ones(len(pairs)), rewards, np.zeros(len(pairs)), known)


def per_sample(problem, pairs, rewards, folds, mixture, features=False, scheduled=False):
    """Every estimator's values, and the (N, n) terms of `dr`'s correction."""
    table, size = problem.contexts.table, len(pairs)
    cells = samples_as_cells(problem, pairs, rewards, features)
    everywhere = np.arange(table.shape[1])
    blend, predicted = np.zeros(len(mixture)), np.empty(size)
    for fold in range(FOLDS):
        model = RewardModel(table, cells[folds != fold], len(everywhere))
        q = model.predict(everywhere, table.support(everywhere), problem.contexts.features).ravel()
        predicted[folds == fold] = q[pairs[folds == fold]]
        blend += (folds == fold).mean() * q
    for pair in np.unique(pairs) if scheduled else ():
        blend[pair] = predicted[pairs == pair].mean()
    modelled = problem.policies @ blend
    weights, residuals = problem.policies[:, pairs] / mixture[pairs], rewards - predicted
    values = {
        "pooled": weights @ rewards / size,
        "dm": modelled,
        "dr": modelled + weights @ residuals / size,
        "sndr": modelled + weights @ residuals / weights.sum(axis=1),
        "smoothed": np.log1p(weights * rewards.clip(0) / size**0.5).mean(axis=1) * size**0.5,
    }
    for name in ("switch_dr", "shrunk_dr"):
        transform, thresholds = WEIGHT_TRANSFORMS[ESTIMATORS[name].transform]
        terms = np.array([transform(weights, threshold) * residuals for threshold in thresholds])
        bias = terms.sum(axis=2) - terms[-1].sum(axis=1)
        errors = 1.000001 * bias**2 + (terms**2).sum(axis=2)  # a tie goes to the lesser bias
        values[name] = modelled + terms.mean(axis=2)[errors.argmin(axis=0), range(len(weights))]
    return values, weights * residuals


def collect(rng, problem, behavior, size, choose):
    counts = scheduled_counts(rng, size, behavior) if choose else rng.multinomial(size, behavior)
    pairs = np.repeat(np.arange(len(behavior)), counts)
    return pairs, problem.rewards.samples(rng, pairs), rng.integers(FOLDS, size=size)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("size", [1, 7, 300])
@pytest.mark.parametrize("noise", ["bernoulli", "gaussian"])
def test_on_the_same_samples_every_estimate_is_the_per_sample_one(noise, size, features):
    rng, problem = np.random.default_rng(1), small(noise)
    mixture = disagreement(problem.policies)
    runs = [collect(rng, problem, mixture, size, choose=False) for _ in range(3)]
    pairs, rewards, folds = map(np.concatenate, zip(*runs, strict=True))
    places = pairs + np.repeat(np.arange(3) * len(mixture), size)
    draws = PairSamples(places, folds, np.ones(3 * size), rewards, np.zeros(3 * size))
    found = PairEstimates(problem, draws, np.tile(size * mixture, (3, 1)), size, features=features)
    variances = found.variances(np.arange(3))
    for run, data in enumerate(runs):
        values, terms = per_sample(problem, *data, mixture, features)
        for name, expected in values.items():
            np.testing.assert_allclose(found.values(name)[run], expected, atol=1e-7, err_msg=name)
        np.testing.assert_allclose(variances[run], (terms - terms[run]).var(1) / size, atol=1e-7)


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("samples", [[3, 5], [40, 25]], ids=["singly", "in bulk"])
@pytest.mark.parametrize(
    "rewards",
    [
        Bernoulli(np.array([0.2, 0.5, 0.9])),
        Gaussian(np.array([0.0, 1, 5]), np.array([1.0, 0, 2])),
        Observed(np.array([0, 0, 1, 2, 2, 2]), np.array([1.0, 3, 2, 0, 1, 7]), np.arange(1.0, 7)),
    ],
)
def test_draws_are_distributed_as_single_samples_are(rewards, samples, scheduled):
    rng, runs = np.random.default_rng(2), 1000
    behaviors, plans = np.array([[0.5, 0.5, 0], [0.1, 0.2, 0.7]]), np.tile([0, 1], (runs, 1))

    def moments(d):
        first = d.counts * d.means
        terms = d.counts, d.counts * (d.folds == 1), first, first * d.means + d.scatter
        sums = np.hstack([np.bincount(d.places, t, 3 * runs).reshape(runs, 3) for t in terms])
        return np.hstack([sums, (sums - sums.mean(axis=0)) ** 2])

    count = scheduled_counts if scheduled else np.random.Generator.multinomial
    counts = sum(
        count(rng, n, np.tile(b, (runs, 1))) for n, b in zip(samples, behaviors, strict=True)
    )
    places = np.repeat(np.arange(3 * runs), counts.ravel())
    folds, ones = rng.integers(FOLDS, size=len(places)), np.ones(len(places))
    single = PairSamples(places, folds, ones, rewards.samples(rng, places % 3), 0 * ones)
    drawn = draw(rng, rewards, behaviors, np.array(samples), plans, scheduled=scheduled)
    assert (np.bincount(drawn.places // 3, drawn.counts) == sum(samples)).all()
    assert_same_mean(moments(drawn), moments(single))


@pytest.mark.parametrize("choose", [False, True])
@pytest.mark.slow
def test_adaptive_runs_are_those_of_the_design_written_out(choose):
    rng, problem, budget = np.random.default_rng(3), small(), 240
    table, shares = problem.contexts.table, problem.contexts.shares
    opening = behavior_of(disagreement, table, shares, choose_contexts=choose)

    def one_run():
        behaviors, batches = [opening], []
        for size in apportion(budget, np.ones(2)):
            batches.append(collect(rng, problem, dense(behaviors[-1], 6), size, choose))
            data = [np.concatenate(part) for part in zip(*batches, strict=True)]
            earlier = Behavior.mixed(behaviors, np.ones(len(behaviors)))
            values, terms = per_sample(problem, *data, dense(earlier, 6), scheduled=choose)
            leader = values["dr"].argmax()
            aim = take_aim(
                values["dr"], leader, (terms - terms[leader]).var(1) / len(data[0]), 0.01
            )
            spent = len(data[0]) * dense(earlier, 6)
            behaviors.append(next_behavior_by_pair(table, shares, aim, spent, size, choose))
        return values["dr"]

    runs = PairRuns(problem, "dr", choose_contexts=choose, features=False)
    fast = runs.adaptive(rng, dense(opening, 6), budget, 1000, epsilon=0.01, batches=2)
    errors = [
        v - problem.values
        for v in (np.vstack(list(fast)), np.array([one_run() for _ in range(120)]))
    ]
    assert_same_mean(*(np.hstack([e, np.abs(e)]) for e in errors))


@pytest.mark.parametrize("choose", [False, True])
@pytest.mark.parametrize("budget", [1, 2, 12])
def test_adaptive_runs_take_budgets_that_leave_folds_empty(budget, choose):
    problem = segments(np.random.default_rng(0), 5, 20, segments=6)
    runs = PairRuns(problem, "dr", choose_contexts=choose, features=True)
    opening = disagreement(problem.policies)
    values = np.vstack(list(runs.adaptive(np.random.default_rng(0), opening, budget, 3, epsilon=0)))
    assert values.shape == (3, 5)
    assert np.isfinite(values).all()


def test_dr_is_unbiased_over_several_behavior_policies():
    problem = small("gaussian")
    design = problem.contexts.within_each(barycenter)
    behaviors = partition(problem.policies, np.array([0, 0, 1, 1, 1]), design).behaviors
    runs = PairRuns(problem, "dr", choose_contexts=False, features=False)
    values = runs.one_shot(np.random.default_rng(4), behaviors, np.array([15, 45]), 3000)
    assert_same_mean(np.vstack(list(values)), problem.values[None])


def test_a_split_test_picks_as_a_cluster_for_each_policy_does():
    rng, problem, samples = np.random.default_rng(5), small(), np.full(5, 200)
    alone = partition(problem.policies, np.arange(5), barycenter)
    slow = OneShot(alone, problem.rewards, FROM_TOTALS["ips"]).picks(rng, samples, 4000)
    assert_same_mean(
        np.eye(5)[slow], np.eye(5)[split_test_picks(rng, problem.values, samples, 4000)]
    )


def test_a_schedule_takes_the_noise_of_the_counts_out_of_ips():
    rng, problem = np.random.default_rng(6), small("deterministic")
    whole = partition(problem.policies, np.zeros(5, dtype=int), barycenter)
    engine = OneShot(whole, problem.rewards, FROM_TOTALS["ips"], scheduled=True)
    values = engine.estimates(rng, np.array([10**6]), 20)
    np.testing.assert_allclose(values, np.tile(problem.values, (20, 1)), atol=1e-4)


@pytest.mark.parametrize("choose", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_sweeps_design_is_that_of_a_plan(name, choose):
    problem = small()
    contexts, design = problem.contexts, DESIGNS[name]
    planned = behavior_of(design, contexts.table, contexts.shares, choose_contexts=choose)
    swept = (design if choose else contexts.within_each(design))(problem.policies)
    np.testing.assert_allclose(swept, dense(planned, 6), atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        *(f"clusters=2 estimator={e}" for e in ("ips", "snips", "pooled", *PAIR_ESTIMATORS)),
        *(f"clusters=2 choose_contexts=true estimator={e}" for e in ("ips", "pooled", "dr")),
        *(f"clusters=3 clustering={c} allocation=weighted" for c in ("kl_medoids", "kl_kmeans")),
        *(f"clusters=1 design=adaptive design.batches=3 estimator={e}" for e in ("pooled", "sndr")),
        "clusters=1 design=adaptive estimator=dr estimator.features=false choose_contexts=true",
        "clusters=1 design=halving",
        "clusters=auto design=safe",
        "clusters=all",
    ],
)
@pytest.mark.slow
def test_every_method_finds_the_best_with_enough_samples(method):
    settings = cell_of(*SMALL, "repeats=3", *method.split()).settings
    result = run_seed(settings, None, 0, [18, 10**11])
    assert result.budgets == [18, 10**11]
    assert not result.regrets[1].any()


@pytest.mark.parametrize("design", ["disagreement", "adaptive"])
@pytest.mark.parametrize("estimator", PAIR_ESTIMATORS)
@pytest.mark.parametrize("policies", [1, 6])
@pytest.mark.slow
def test_without_contexts_the_pair_engine_finds_the_best_too(policies, estimator, design):
    words = f"policies={policies} arms=4 clusters=1 repeats=3 estimator={estimator} design={design}"
    cell = cell_of("problem=random", "problem.noise=bernoulli", *words.split())
    assert not run_seed(cell.settings, None, 0, [1, 10**10]).regrets[1].any()


@pytest.mark.parametrize("estimator", ["pooled", "dr", "sndr", "smoothed"])
def test_splitting_the_one_context_by_a_coin_changes_no_estimates_law(estimator):
    rng = np.random.default_rng(0)
    policies = rng.dirichlet(np.ones(3), 4)
    means = np.array([0.2, 0.5, 0.7])

    def errors(contexts):
        table = Probabilities(policies[:, None].repeat(contexts, axis=1))
        shares = np.full(contexts, 1 / contexts)
        problem = ProblemContexts(table, shares).problem(Bernoulli(np.tile(means, contexts)))
        runs = PairRuns(problem, estimator, choose_contexts=False, features=False)
        uniform = np.full((1, 3 * contexts), 1 / (3 * contexts))
        found = (
            np.vstack(list(runs.one_shot(rng, uniform, np.array([600]), 1500))) - policies @ means
        )
        return np.hstack([found, found**2])

    assert_same_mean(errors(1), errors(2))


def test_the_consensus_of_segments_is_no_guide():
    regrets = []
    for seed in range(40):
        problem = segments(np.random.default_rng(seed), 40, 5)
        favourite = (problem.policies @ problem.contexts.table.values.mean(0).ravel()).argmax()
        regrets.append([problem.regrets[favourite], problem.regrets.mean()])
    by_consensus, at_random = np.mean(regrets, axis=0)
    assert by_consensus > 0.8 * at_random


@pytest.mark.parametrize(
    "name", ["letter", "pendigits", "satimage", "yeast", "segments", "turnout"]
)
def test_shared_instances_match_the_reference(name, shared_data, tmp_path):
    folder = shared_data / "contexts"
    reference = json.loads((folder / "reference.json").read_text())[name]
    files = [
        f"problem.{k}={folder / name / k}.parquet" for k in ("policies", "rewards", "contexts")
    ]
    effort = "clusters=1", "budgets=[1000]", "search_limit=0", "seeds=2", "repeats=2000"
    result = compute(cell_of("problem=files", *files, *effort), tmp_path)
    assert result.metrics["sigma_kl"] == pytest.approx(reference["sigma_kl"], abs=1e-6)
    assert result.metrics["sigma_c"] == pytest.approx(reference["sigma_kl"], abs=1e-6)
    assert result.metrics["best_value"] == pytest.approx(reference["best_value"], abs=1e-6)
    (point,) = result.curve
    error = np.hypot(point["regret_se"], reference["regret_se"])
    assert abs(point["regret"] - reference["regret_at_1000"]) < 4 * error


@pytest.mark.parametrize("per_pair", [0.5, 1, 1.5, 2])
def test_dr_is_unbiased_where_a_schedule_gives_pairs_few_noise_free_samples(per_pair):
    rng = np.random.default_rng(0)
    problem = segments(rng, 5, 4, segments=32, noise="deterministic")
    runs = PairRuns(problem, "dr", choose_contexts=True, features=False)
    behaviors, samples = np.full((1, 128), 1 / 128), np.array([int(128 * per_pair)])
    values = np.concatenate(list(runs.one_shot(rng, behaviors, samples, 600)))
    assert_same_mean(values, [problem.values])
