"""Regret and failure rate at one budget, with errors that allow for runs sharing a seed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats

_Z_95 = NormalDist().inv_cdf(0.975)


def seed_moments(regrets: Floats, epsilon: float) -> dict[str, float]:
    """What `pool` needs of one seed's runs at one budget."""
    mean = float(regrets.mean())
    deviations = regrets - mean
    return {
        "seed_regret": mean,
        "seed_variance": float(deviations @ deviations) / len(regrets),
        "seed_failure_rate": np.count_nonzero(regrets >= epsilon) / len(regrets),
    }


@dataclass(frozen=True)
class CurvePoint:
    budget: int
    regret: float
    regret_se: float
    failure_rate: float
    failure_rate_se: float
    failure_rate_low: float  # 95% Wilson interval
    failure_rate_high: float


def _squared_error(means: Floats, within_variance: float, repeats: int) -> float:
    """The larger of the between-seed error and that of independent runs.

    Runs of one seed cannot be negatively correlated, so a smaller between-seed estimate is noise.
    """
    seeds = len(means)
    runs = seeds * repeats
    if runs == 1:
        return math.nan
    independent = (within_variance + means.var()) / (runs - 1)
    return float(max(independent, means.var(ddof=1) / seeds if seeds > 1 else 0.0))


def pool(budget: int, by_seed: Callable[[str], Floats], repeats: int) -> CurvePoint:
    """Combine the seeds; `by_seed` gives one of the `seed_moments` for all of them."""
    regrets = by_seed("seed_regret")
    variances = by_seed("seed_variance")
    failures = by_seed("seed_failure_rate")
    rate = float(failures.mean())
    rate_variance = _squared_error(failures, float((failures * (1 - failures)).mean()), repeats)
    # Wilson's interval, for as many independent runs as would give this variance.
    runs = rate * (1 - rate) / rate_variance if rate_variance > 0 else len(failures) * repeats
    pull = _Z_95**2 / runs
    center = (rate + pull / 2) / (1 + pull)
    margin = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return CurvePoint(
        budget=budget,
        regret=float(regrets.mean()),
        regret_se=math.sqrt(_squared_error(regrets, float(variances.mean()), repeats)),
        failure_rate=rate,
        failure_rate_se=math.sqrt(rate_variance),
        failure_rate_low=max(center - margin, 0.0),
        failure_rate_high=min(center + margin, 1.0),
    )
