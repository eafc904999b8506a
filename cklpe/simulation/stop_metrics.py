"""The metrics of `stopping=anytime`: one seed's stopped runs, and what all seeds come to."""

import math
from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.design.partition import Partition
from cklpe.method.theory.stopping_bound import least_samples
from cklpe.simulation.problems import Problem
from cklpe.simulation.settings import Settings
from cklpe.simulation.stopping import stop
from cklpe.simulation.theory import Facts


def lower_bound(settings: Settings, problem: Problem) -> float:
    rewards = problem.rewards
    return least_samples(
        problem.policies,
        rewards.means,
        rewards.variances,
        settings.epsilon,
        settings.delta,
        None if settings.choose_contexts else problem.by_context.shares,
    )


def add_seed_stops(
    facts: Facts,
    settings: Settings,
    problem: Problem,
    clustered: Partition,
    index: int,
    key: list[int],
) -> None:
    """Adds what `pool_stops` needs of seed `index`, whose random stream has `key`."""
    assert settings.stopping
    options = settings.stopping.options
    rngs = (np.random.default_rng([*key, place]) for place in range(options["runs"]))
    runs = [stop(rng, settings, problem, clustered, options["limit"]) for rng in rngs]
    samples = np.array([run.samples for run in runs], dtype=float)
    wrong = [run.certified and problem.regrets[run.pick] >= settings.epsilon for run in runs]
    # The bound takes up to seconds, so it is worked out once for each instance.
    is_new = index == 0 or settings.resample
    facts.values |= {
        "seed_stop_mean": float(samples.mean()),
        "seed_stop_variance": float(samples.var()),
        "seed_stop_failures": float(sum(wrong)),
        "seed_stop_limited": float(sum(not run.certified for run in runs)),
        "seed_lower_bound": lower_bound(settings, problem) if is_new else math.nan,
    }


def pool_stops(settings: Settings, column: Callable[[str], Floats]) -> Facts:
    """`column` gives a value of every seed by its name."""
    facts = Facts()
    if not settings.stopping:
        return facts
    options = settings.stopping.options
    means = column("seed_stop_mean")
    runs = options["runs"] * len(means)
    limited = int(column("seed_stop_limited").sum())
    cut_short = None
    if limited:
        cut_short = (
            f"{limited:,} of {runs:,} runs met stopping.limit={options['limit']} without a "
            f"verdict, so the mean is above {means.mean():,.0f}; raise the limit"
        )

    def standard_error() -> float:
        if len(means) > 1:  # runs of one seed share its clustering, and maybe its instance
            return means.std(ddof=1) / math.sqrt(len(means))
        return math.sqrt(column("seed_stop_variance")[0] / (runs - 1))

    facts.add("n_stop", means.mean, cut_short)
    facts.add("n_stop_se", standard_error, cut_short or (None if runs > 1 else "there is one run"))
    facts.add("stop_failure_rate", lambda: column("seed_stop_failures").sum() / runs)
    facts.add("stop_limit_rate", lambda: limited / runs)
    facts.add("n_lower_bound", lambda: float(np.nanmean(column("seed_lower_bound"))))
    return facts
