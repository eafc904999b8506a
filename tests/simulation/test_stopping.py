"""Stopped runs in sweeps, against `select`, closed forms and single draws."""

import itertools
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import cklpe
from cklpe.errors import InputError
from cklpe.method import loop
from cklpe.method.behavior import Behavior
from cklpe.method.data import Data
from cklpe.method.design.aiming import Batch
from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import partition
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.policies import Probabilities
from cklpe.simulation import stopping
from cklpe.simulation.pipeline import generate_problem
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed
from cklpe.simulation.settings import Component
from cklpe.simulation.stop_metrics import lower_bound
from tests.support import assert_same_mean, cell_of, compute

EFFORT = "seeds=2 stopping.runs=1 repeats=2 budgets=[50] search_limit=0"
STOPPED = f"{EFFORT} stopping=anytime policies=6 arms=3"
PLAIN = f"{STOPPED} problem=random epsilon=0.3"
SEGMENTS = f"{STOPPED} problem=segments problem.segments=4 epsilon=0.1 estimator.features=false"


def cell(line):
    """Of a key that is given twice, the last value counts."""
    return cell_of(*{word.split("=")[0]: word for word in line.split()}.values())


@pytest.mark.parametrize(
    "line",
    [
        f"{PLAIN} clusters=1 design=adaptive estimator=arm_means",
        f"{PLAIN} clusters=1 design=adaptive estimator=pooled",
        f"{PLAIN} clusters=1 design=adaptive estimator=dr",
        f"{PLAIN} clusters=2 allocation=weighted",
        f"{PLAIN} clusters=all estimator=snips problem.noise=ratings",
        f"{PLAIN} clusters=2 clustering=kl_medoids design=minimax estimator=pooled",
        f"{SEGMENTS} clusters=1 design=adaptive estimator=dr choose_contexts=true",
        f"{SEGMENTS} clusters=1 design=adaptive estimator=sndr",
        f"{SEGMENTS} clusters=2 design=uniform estimator=switch_dr",
        f"{SEGMENTS.removesuffix(' estimator.features=false')} clusters=1",
    ],
)
@pytest.mark.slow
def test_every_kind_of_method_certifies_a_winner_past_the_lower_bound(line, tmp_path):
    metrics = compute(cell(line), tmp_path).metrics
    assert metrics["stop_limit_rate"] == metrics["stop_failure_rate"] == 0
    assert metrics["n_stop"] > metrics["n_lower_bound"] > 0


@pytest.mark.slow
def test_stopping_changes_no_other_result_and_does_not_depend_on_the_shards(tmp_path):
    line = f"{PLAIN} clusters=2 search_limit=200"
    whole, split = compute(cell(line), tmp_path / "a"), compute(cell(line), tmp_path / "b", 1)
    plain = compute(cell(f"{line.replace('stopping.runs=1', '')} stopping=none"), tmp_path / "a")
    assert whole.metrics == split.metrics
    assert plain.curve == whole.curve
    assert plain.metrics.items() < whole.metrics.items()
    assert "stopping" not in cell_of().settings.identity


def test_runs_that_meet_the_limit_are_not_averaged(tmp_path):
    result = compute(cell(f"{PLAIN} clusters=1 stopping.limit=5 epsilon=0.001"), tmp_path)
    assert result.metrics["n_stop"] is result.metrics["n_stop_se"] is None
    assert result.metrics["stop_limit_rate"] == 1
    assert "2 of 2 runs met stopping.limit=5" in result.reasons["n_stop"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("design=halving", "Set stopping=none"),
        ("estimator=dm", "Set estimator=dr"),
        ("delta=0.6", "Lower delta"),
        ("stopping.runs=0", "1 or more"),
        ("stopping=always", "not known"),
    ],
)
def test_what_cannot_stop_is_refused(words, message):
    with pytest.raises(InputError, match=message):
        cell(f"{PLAIN} clusters=1 {words}")


def test_a_fixed_design_seldom_certifies_a_policy_just_over_epsilon_behind():
    settings, runs = cell(f"{PLAIN} clusters=1 epsilon=0.5").settings, 60
    problem = Problem(np.eye(2), Gaussian(np.array([0.0, 0.51]), np.ones(2)))
    clustered, rng = partition(np.eye(2), np.zeros(2, int), barycenter), np.random.default_rng(0)
    stops = [stopping.stop(rng, settings, problem, clustered, 10**6) for _ in range(runs)]
    assert all(stop.certified for stop in stops)
    assert np.mean([stop.pick == 0 for stop in stops]) <= 0.05 + 2 * math.sqrt(0.05 * 0.95 / runs)


@pytest.mark.parametrize("choose", [False, True])
def test_with_contexts_a_look_is_that_of_select(choose):
    line = f"{SEGMENTS} clusters=1 estimator=dr choose_contexts={choose} epsilon=0.001"
    settings, rng = cell(line).settings, np.random.default_rng(0)
    problem = generate_problem(settings)
    table, shares = problem.contexts.table.values, problem.contexts.shares
    policy, context, arm = np.indices(table.shape).reshape(3, -1)
    policies = pl.DataFrame(
        {"policy": policy, "context": context, "arm": arm, "probability": table.ravel()}
    )
    contexts = pl.DataFrame({"context": range(4), "share": shares})
    behavior = Behavior.of_dense(np.full(12, 1 / 12) if choose else shares.repeat(3) / 3, 3)
    data = Data(problem.contexts.table, loop.no_samples(), shares=shares, chosen_contexts=choose)
    batch = Batch(600, behavior, {"design": "fixed"})
    rows = stopping.Simulator(rng, problem.rewards, scheduled=choose)(data, batch)
    log = {"context": rows.context, "arm": rows.arm, "reward": rows.plain.mean}
    log["propensity"] = np.full(600, 1 / 3)
    if choose:
        log["context_weight"] = 4 * shares[log["context"]]
    selection = cklpe.select(
        policies, pl.DataFrame(log), contexts=contexts, estimator="dr", anytime=True
    )
    goal = loop.Goal(settings.epsilon, 0.05, ESTIMATORS["dr"])
    found = loop.judge(loop.extended(data, batch, rows, goal.estimator), goal).standing
    assert str(found.leader) == selection.best
    assert found.regret_bound == pytest.approx(selection.regret_bound)


@pytest.mark.parametrize(
    "rewards",
    [
        Gaussian(np.array([1.0, -2, 0]), np.array([2.0, 1, 0])),
        Bernoulli(np.array([0.2, 0.5, 1])),
        Observed(np.array([0, 0, 1, 1, 2]), np.array([1.0, 3, 0, 9, 2]), np.arange(1.0, 6)),
    ],
)
def test_counted_rows_have_the_moments_of_single_ones(rewards, monkeypatch):
    counts = np.array([8, 1, 7])
    collect = stopping.Simulator(np.random.default_rng(0), rewards, scheduled=True)
    data = Data(Probabilities(np.eye(3)[:, None]), loop.no_samples())

    def moments():
        rows = collect(data, Batch(16, Behavior.of_dense(counts / 16, 3), {}))
        assert np.bincount(rows.arm, rows.count).tolist() == counts.tolist()
        errors = rows.plain.mean - rewards.means[rows.arm]
        return np.ravel([np.bincount(rows.arm, rows.count * errors**p) for p in (1, 2)])

    single = [moments() for _ in range(500)]
    monkeypatch.setattr(stopping, "_MOST_SINGLE_DRAWS", 0)
    counted = [moments() for _ in range(500)]
    assert_same_mean(counted, single)
    assert_same_mean(counted, [[0, 0, 0, *(counts * rewards.variances)]])


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("grouped", 333),
        ("per_policy", 4496),
        ("lone_best", 346),
        ("unstructured", 169),
        ("captions", 1231),
    ],
)
def test_the_lower_bound_is_that_of_an_independent_implementation(name, bound, shared_data):
    folder = shared_data / "instances" / name
    loaded = cell_of(
        "problem=files",
        f"problem.policies={folder / 'policies.parquet'}",
        f"problem.rewards={folder / 'rewards.csv'}",
    )
    assert lower_bound(loaded.settings, loaded.built.problem) == pytest.approx(bound, rel=0.03)


@pytest.mark.parametrize("problem", [PLAIN, SEGMENTS, f"{SEGMENTS} choose_contexts=true"])
@pytest.mark.parametrize("design", ["adaptive", "barycenter"])
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_every_estimator_stops_at_any_limit(problem, design):
    settings = cell(f"{problem} clusters=1 estimator=dr epsilon=0.0001").settings
    instance = generate_problem(settings)
    clustered = partition(instance.policies, np.arange(6) % 2, barycenter)
    for estimator, limit in itertools.product(ESTIMATORS, (1, 250)):
        own = replace(settings, estimator=estimator, design=Component(design))
        found = stopping.stop(np.random.default_rng(0), own, instance, clustered, limit)
        assert found.samples >= limit or found.certified
        assert limit > 1 or not found.certified
