"""What the tuned constants of `cklpe.method` cost at other values, on seeded, generated problems.

Usage: python -m benchmarks.constants [NAME ...]

NAME is a constant, such as PRIOR_SAMPLES, or a module, such as tails. To add a constant, write a
function that returns named figures, and give it a row in `CONSTANTS`.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from statistics import NormalDist, geometric_mean
from types import ModuleType
from unittest.mock import patch

import numpy as np
import polars as pl

import cklpe
from benchmarks import loop_constants as loops
from benchmarks.loop_constants import Figures
from benchmarks.measuring import print_table
from cklpe.method.arrays import Floats
from cklpe.method.design import adaptive, certifying, clustering, one_shot, partition
from cklpe.method.design.one_shot import barycenter
from cklpe.method.estimate import from_totals, local_effects, reward_model, ridge, weight_transforms
from cklpe.method.infer import multiplicity, noise, stopping, tails
from cklpe.method.infer.chi_square import mean_square_limit
from cklpe.method.theory import stopping_bound
from cklpe.simulation import problems
from cklpe.simulation.classifiers import classification
from cklpe.simulation.engines import pair_aims


@cache
def plain_problems() -> list[problems.Problem]:
    """Two instances each of four kinds, with 300 policies on 30 arms."""
    rng = np.random.default_rng(0)
    kinds = [
        lambda: problems.paper(rng, 300, 30),
        lambda: problems.paper(rng, 300, 30, bonus="per_policy"),
        lambda: problems.lone_best(rng, 300, 30),
        lambda: problems.random(rng, 300, 30),
    ]
    return [make() for make in kinds for _ in range(2)]


def cost_of(policies: Floats, labels: np.ndarray) -> float:
    return partition.partition(policies, labels, barycenter).m_sigma_c_sq


def clustering_cost() -> Figures:
    """M·σ_c² of `hellinger_kmeans` at 6 and 12 clusters, as a geometric mean."""
    costs = []
    for problem, clusters, seed in product(plain_problems(), (6, 12), range(10)):
        labels = clustering.hellinger_kmeans(
            problem.policies, clusters, seed, starts=clustering.STARTS
        )
        costs.append(cost_of(problem.policies, labels))
    return {"M·σ_c²": geometric_mean(costs)}


def sparse_clustering_cost() -> Figures:
    """M·σ_c² of the KL methods at 6 clusters, with probabilities below 1% set to 0."""
    figures = {}
    for method in (clustering.kl_medoids, clustering.kl_kmeans):
        costs = []
        for problem, seed in product(plain_problems(), range(3)):
            policies = np.where(problem.policies < 0.01, 0.0, problem.policies)
            policies /= policies.sum(axis=1, keepdims=True)
            labels = partition.cluster_labels(policies, 6, method, seed)
            costs.append(cost_of(policies, labels))
        figures[method.__name__] = geometric_mean(costs)
    return figures


def auto_cost() -> Figures:
    """M·σ_c² of `clusters=auto` as a geometric mean, and the mean number of counts that it fits."""
    fitted = []

    def counted(policies: Floats, clusters: int, seed: int) -> np.ndarray:
        fitted.append(clusters)
        return clustering.hellinger_kmeans(policies, clusters, seed)

    costs = []
    for problem in plain_problems():
        labels = partition.auto_labels(problem.policies, counted, barycenter, 0, most=300)
        costs.append(cost_of(problem.policies, labels))
    return {"M·σ_c²": geometric_mean(costs), "counts fitted": len(fitted) / len(costs)}


def lower_bound() -> Figures:
    """The lower bound on stopping at δ = 0.05, as a geometric mean."""
    figures = {}
    for epsilon in (0.02, 0.2):
        figures[f"ε = {epsilon}"] = geometric_mean(
            stopping_bound.least_samples(
                problem.policies, problem.rewards.means, problem.rewards.variances, epsilon, 0.05
            )
            for problem in plain_problems()
        )
    return figures


def missed_ties() -> Figures:
    """The share of equal values that count as different, once the arms are put in another order."""
    rng = np.random.default_rng(0)
    figures = {}
    for arms in (100, 10_000):
        policies = rng.dirichlet(np.ones(arms), 1000)
        means = rng.random(arms)
        order = rng.permutation(arms)
        values = policies @ means
        gaps = np.abs(policies[:, order] @ means[order] - values)
        figures[f"{arms} arms, %"] = 100 * np.mean(gaps > from_totals._TIE_TOLERANCE * values)
    return figures


@cache
def problems_with_contexts() -> dict[str, list[problems.Problem]]:
    from sklearn.datasets import make_classification

    rng = np.random.default_rng(0)

    def classes(seed: int) -> problems.Problem:
        features, labels = make_classification(
            1000, n_informative=10, n_classes=5, random_state=seed
        )
        return classification(rng, 15, features, labels, tuple("abcde"), items=300, exploration=0.1)

    return {
        "clicks": [problems.segments(rng, 20, 5) for _ in range(4)],
        "normal": [problems.segments(rng, 20, 5, noise="gaussian") for _ in range(4)],
        "classes": [classes(seed) for seed in range(4)],
    }


def _model_error(rng: np.random.Generator, problem: problems.Problem, samples: int) -> float:
    """Of one fit to samples of the barycenter, over the variance of the true means under it."""
    contexts = problem.by_context
    behavior = problem.policies.mean(axis=0)
    pairs = rng.choice(len(behavior), samples, p=behavior)
    sampled_contexts, arms = np.divmod(pairs, problem.shape[2])
    cells = reward_model.TrainingSet(
        contexts=sampled_contexts,
        arms=arms,
        counts=np.ones(samples),
        means=problem.rewards.samples(rng, pairs),
        scatter=np.zeros(samples),
        features=contexts.features[sampled_contexts],
    )
    every = np.arange(problem.shape[1])
    model = reward_model.RewardModel(contexts.table, cells, len(every))
    predicted = model.predict(every, contexts.table.support(every), contexts.features).ravel()
    means = problem.rewards.means
    return behavior @ (predicted - means) ** 2 / (behavior @ (means - behavior @ means) ** 2)


def model_error() -> Figures:
    """The reward model's squared error over a constant's, in %, at 30, 300 and 3,000 samples.

    It is the geometric mean, over the three budgets, of the mean of 80 fits.
    """
    rng = np.random.default_rng(0)
    return {
        kind: geometric_mean(
            100 * np.mean([_model_error(rng, problem, samples) for problem in instances * 20])
            for samples in (30, 300, 3000)
        )
        for kind, instances in problems_with_contexts().items()
    }


def transformed_error() -> Figures:
    """The squared error over `dr`'s, in %, with 300 samples and lognormal weights of σ = 2.

    The residuals have the deviation 1, and a mean of 0.2 by which the model is off.
    """
    thresholds = weight_transforms._THRESHOLDS
    estimators = {
        "switch_dr": (weight_transforms.switched, thresholds),
        "shrunk_dr": (weight_transforms.shrunk, thresholds**2),
    }
    figures = {}
    for name, (transform, tried) in estimators.items():
        rng = np.random.default_rng(0)
        errors = np.zeros(2)
        for _ in range(200):
            weights = rng.lognormal(-2, 2, (100, 300))
            residuals = rng.normal(0.2, 1, 300)
            sums = weight_transforms.correction_sums(
                transform, tried, weights, residuals, residuals**2
            )
            corrections = (
                np.array([weight_transforms.best_correction(sums), weights @ residuals]) / 300
            )
            errors += ((corrections - 0.2) ** 2).sum(axis=1)
        figures[name] = 100 * errors[0] / errors[1]
    return figures


@cache
def correlated_errors() -> list[tuple[Floats, Floats]]:
    """Covariances of 64 policies' differences to another, each with 200,000 largest errors."""
    rng = np.random.default_rng(0)
    cases = []
    for problem in plain_problems():
        loadings = problem.policies[1::4][:64] - problem.policies[0]
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        largest = (loadings @ rng.standard_normal((loadings.shape[1], 200_000))).max(axis=0)
        cases.append((loadings @ loadings.T, largest))
    return cases


def family_error() -> Figures:
    """How often any error exceeds the corrected quantile at α = 5%, in % (± 0.05)."""
    rates = []
    for covariance, largest in correlated_errors():
        effective = multiplicity.effective_comparisons(covariance, 0.05)
        rates.append(100 * np.mean(largest > -NormalDist().inv_cdf(0.05 / effective)))
    return {"least": min(rates), "most": max(rates)}


@cache
def lognormal_logs() -> dict[tuple[float, int], tuple[Floats, np.ndarray]]:
    """By σ and size: 400 runs' rewards of mean 1, sorted downward, and where `select` misses 1.

    The other arm of each log has σ = ½, so it tells nothing of the tail.
    """
    rng = np.random.default_rng(0)
    logs = {}
    for sigma, size in product((1, 1.25, 1.5, 2), (10, 100, 1000)):
        sigmas = np.array([sigma, 0.5])
        runs = rng.lognormal(-(sigmas**2) / 2, sigmas, (400, size, 2))
        missed = []
        for rewards in runs:
            log = {"arm": np.tile([0, 1], size), "reward": rewards.ravel()}
            row = cklpe.select(np.eye(2), log).policies.sort("policy").row(0, named=True)
            missed.append(row["lower"] is not None and not row["lower"] <= 1 <= row["upper"])
        logs[sigma, size] = -np.sort(-runs[..., 0]), np.array(missed)
    return logs


def tail_errors() -> Figures:
    """On lognormal rewards, in %: the worst rate of 95% intervals that miss and are not flagged.

    It is given by the number of samples, over σ from 1 to 2. Beside it stands the highest share
    that is flagged at σ = 1, and at σ = 1.25.
    """
    missed_unflagged = {}
    flagged_at = {}
    for (sigma, size), (rewards, missed) in lognormal_logs().items():
        flagged = np.array([tails.is_heavy(row, 0.0, size, 0.0015) for row in rewards])
        missed_unflagged.setdefault(f"missed, n = {size}", []).append(np.mean(missed & ~flagged))
        if sigma <= 1.25:
            flagged_at.setdefault(f"flagged, σ = {sigma}", []).append(flagged.mean())
    return {name: 100 * max(rates) for name, rates in (missed_unflagged | flagged_at).items()}


def tail_test_level() -> Figures:
    """How often the estimate of σ = 1 exceeds its critical value at α = 1%, in % (± 0.1)."""
    rng = np.random.default_rng(0)
    figures = {}
    for samples in (20, 200, 2000):
        size = min(tails._KEPT - 1, samples // 2)
        critical = mean_square_limit(2 * tails._EXPONENTIALS_PER_VALUE * size, 0.01)
        sigmas = [
            tails._lognormal_sigma(-np.sort(-rng.lognormal(size=samples)), size, samples)
            for _ in range(10_000)
        ]
        figures[f"n = {samples}"] = 100 * np.mean(np.array(sigmas) > critical)
    return figures


@dataclass(frozen=True)
class Constant:
    module: ModuleType
    name: str
    measure: Callable[[], Figures]
    others: dict[str, object] | None = None  # values to try, by label; else half and double

    def values(self) -> dict[str, object]:
        value = getattr(self.module, self.name)
        others = self.others or {"half": type(value)(value / 2), "double": 2 * value}
        return {"as it is": value} | others


def grids(first: float, last: float, step: float) -> dict[str, object]:
    """Geometric grids that end in ∞, with half and twice as many points as at that `step`."""

    def grid(factor: float) -> Floats:
        count = round(np.log(last / first) / np.log(factor)) + 1
        return np.append(first * factor ** np.arange(count), np.inf)

    return {"half the points": grid(step**2), "twice the points": grid(step**0.5)}


CONSTANTS = [
    Constant(clustering, "STARTS", clustering_cost, {"1": 1, "2": 2, "10": 10}),
    Constant(clustering, "_LLOYD_STEPS", clustering_cost),
    Constant(
        clustering, "_SMALLEST_PROBABILITY", sparse_clustering_cost, {"1e-6": 1e-6, "1e-24": 1e-24}
    ),
    Constant(partition, "_EVERY_COUNT_UP_TO", auto_cost),
    Constant(partition, "_WORTHWHILE_GAIN", auto_cost, {"1": 1.0, "1.1": 1.1}),
    Constant(stopping_bound, "_MOST_ANSWERS", lower_bound, {"1": 1, "6": 6, "24": 24}),
    Constant(stopping_bound, "_MOST_STEPS", lower_bound),
    Constant(from_totals, "_TIE_TOLERANCE", missed_ties, {"1 eps": 2.0**-52, "16 eps": 2.0**-48}),
    Constant(local_effects, "_PRIOR_SAMPLES", model_error),
    Constant(local_effects, "_LEAST_UNSEEN", model_error),
    Constant(reward_model, "_CONSENSUS_BINS", model_error),
    Constant(ridge, "PENALTIES", model_error, grids(1 / 4, 4**11, step=4)),
    Constant(weight_transforms, "_THRESHOLDS", transformed_error, grids(1, 2**12, step=2)),
    Constant(multiplicity, "_DRAWS", family_error),
    Constant(multiplicity, "_STRATA", family_error),
    Constant(multiplicity, "_ITERATIONS", family_error),
    Constant(multiplicity, "_JITTER", family_error, {"0": 0.0, "1e-9": 1e-9, "1e-3": 1e-3}),
    Constant(tails, "_KEPT", tail_errors),
    Constant(tails, "_SHORTEST_TAIL", tail_errors),
    Constant(tails, "_SAFE_SIGMA", tail_errors, {"0.8": 0.8, "1.25": 1.25, "no check": np.inf}),
    Constant(tails, "_SAMPLES_PER_SKEW", tail_errors, {"1": 1, "2.5": 2.5, "10": 10, "25": 25}),
    Constant(tails, "_EXPONENTIALS_PER_VALUE", tail_test_level, {"1": 1.0, "1.5": 1.5}),
    Constant(
        noise, "_BORROWED_SAMPLES", loops.small_sample_coverage, {"0.01": 0.01, "1": 1, "6": 6}
    ),
    Constant(noise, "_SETTLED", loops.small_sample_coverage),
    Constant(stopping, "_UNKNOWN_SHORTFALL", loops.stop_cost, {"1.1": 1.1, "3": 3.0}),
    Constant(certifying, "_EXPLORATION_TO_CERTIFY", loops.stop_cost, {"0.01": 0.01, "0.15": 0.15}),
    Constant(certifying, "_PRICE_STEPS", loops.stop_cost, {"1": 1, "10": 10, "160": 160}),
    Constant(certifying, "_BLOCKING_SHARE", loops.stop_cost, {"0": 0.0, "1": 1.0}),
    Constant(adaptive, "EXPLORATION", loops.adaptive_regret, {"0.01": 0.01, "0.2": 0.2}),
    Constant(adaptive, "_POOLED_NOISE_SAMPLES", loops.adaptive_regret, {"1": 1, "32": 32}),
    Constant(adaptive, "_LEAST_NOISE_SHARE", loops.adaptive_regret, {"0": 0.0, "0.6": 0.6}),
    Constant(pair_aims, "_FORESIGHT", loops.adaptive_regret_in_contexts, {"1": 1, "16": 16}),
    Constant(one_shot, "_SCENARIOS_PER_WINNER", loops.evenness_of_rivals, {"1": 1, "16": 16}),
]


def measure(constant: Constant) -> pl.DataFrame:
    """A row of figures for each value of the constant."""
    rows = []
    for label, value in constant.values().items():
        with patch.object(constant.module, constant.name, value):
            rows.append({constant.name: label} | constant.measure())
    return pl.DataFrame(rows)


def main() -> None:
    by_name: dict[str, list[Constant]] = {}
    for constant in CONSTANTS:
        for name in (constant.module.__name__.rpartition(".")[2], constant.name.lstrip("_")):
            by_name.setdefault(name, []).append(constant)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", type=lambda name: name.lstrip("_"))
    names = parser.parse_args().names
    for name in names:
        if name not in by_name:
            parser.error(f"{name} is not measured. Give some of: {', '.join(by_name)}.")
    for constant in [found for name in names for found in by_name[name]] or CONSTANTS:
        print(f"\n{constant.module.__name__}: {constant.measure.__doc__.splitlines()[0]}")
        print_table(measure(constant), decimals=2)


if __name__ == "__main__":
    main()
