"""The figures by which benchmarks/constants.py judges the constants of designs and bounds."""

from functools import cache
from statistics import geometric_mean

import numpy as np

from benchmarks import intervals
from cklpe.method import loop
from cklpe.method.data import Data
from cklpe.method.design.one_shot import disagreement, rivals
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.from_totals import FROM_TOTALS
from cklpe.method.theory.stopping_bound import least_samples
from cklpe.simulation import problems
from cklpe.simulation.engines.by_pair import PairRuns
from cklpe.simulation.engines.sequential_by_arm import adaptive
from cklpe.simulation.stopping import Simulator, last

Figures = dict[str, float]


@cache
def _problems() -> list[tuple[problems.Problem, float]]:
    """Each with its ε."""
    rng = np.random.default_rng(100)
    return [
        (problems.paper(rng, 200, 40), 0.05),
        (problems.lone_best(rng, 200, 40), 0.05),
        (problems.random(rng, 100, 20), 0.05),
        (problems.random(rng, 100, 20, noise="bernoulli", click_rate=0.05), 0.005),
    ]


def stop_cost() -> Figures:
    """The loop's stop over the lower bound, as a geometric mean of 4 problems with 12 runs each."""
    ratios = []
    for problem, epsilon in _problems():
        rewards = problem.rewards
        least = least_samples(problem.policies, rewards.means, rewards.variances, epsilon, 0.05)
        data = Data(problem.by_context.table, loop.no_samples())
        goal = loop.Goal(epsilon, 0.05, ESTIMATORS["arm_means"])
        collectors = (Simulator(np.random.default_rng(run), rewards, True) for run in range(12))
        stops = [last(loop.run(data, goal, collect)).samples for collect in collectors]
        ratios.append(np.mean(stops) / least)
    return {"over the bound": geometric_mean(ratios)}


def small_sample_coverage() -> Figures:
    """Of `arm_means` on 30 and 100 samples of 8 arms, and on rare purchases; 300 runs each."""
    wanted = {("few_arms", 30), ("few_arms", 100), ("revenue", 1000)}
    chosen = [s for s in intervals.scenarios(None) if (s.name, s.budget) in wanted]
    rows = [intervals.measure(scenario, 300)[-1] for scenario in chosen]
    return {
        "least held, %": min(row["when given"] for row in rows),
        "width / ideal": geometric_mean(row["width / ideal"] for row in rows),
    }


def adaptive_regret() -> Figures:
    """Of `design=adaptive` on 2,000 samples, in units of ε: a geometric mean of 4 problems."""
    regrets = []
    for problem, epsilon in _problems():
        rng = np.random.default_rng(0)
        picks = adaptive(rng, problem, FROM_TOTALS["arm_means"], 2000, 4000, epsilon=epsilon)
        regrets.append(problem.regrets[picks].mean() / epsilon)
    return {"regret, % of ε": 100 * geometric_mean(regrets)}


def adaptive_regret_in_contexts() -> Figures:
    """Of `design=adaptive` with `dr` on 2,000 chosen samples, in thousandths; 4 problems."""
    regrets = []
    for seed in range(100, 104):
        rng = np.random.default_rng(seed)
        problem = problems.segments(rng, 20, 4, segments=20)
        runs = PairRuns(problem, "dr", choose_contexts=True, features=False)
        values = runs.adaptive(rng, disagreement(problem.policies), 2000, 600, epsilon=0.005)
        regrets.append(problem.regrets[np.vstack(list(values)).argmax(axis=1)].mean())
    return {"regret": 1000 * float(np.mean(regrets))}


def evenness_of_rivals() -> Figures:
    """The least share that `rivals` gives one of 1,000 like arms, over an even share."""
    return {"least share": 1000 * float(rivals(np.eye(1000)).min())}
