"""Generated logs for policies that depend on the context."""

from functools import partial

import numpy as np
import polars as pl
from numpy.random import Generator

import cklpe
from benchmarks.logs import Case, Scenarios, draw

ARMS, POLICIES = 4, 6


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


class World:
    """Rewards, candidates and a logger, each a fixed function of three features."""

    def __init__(self, rate: float | None = 0.3) -> None:
        rng, self.rate = np.random.default_rng(0), rate
        self._effects = rng.normal(size=(3, ARMS))
        self._beliefs = self._effects + rng.normal(size=(POLICIES, 3, ARMS))

    def means(self, features: np.ndarray) -> np.ndarray:
        signal = np.tanh(features @ self._effects) + np.sin(2 * features[:, :1])
        return signal if self.rate is None else self.rate * (1 + 0.45 * signal)

    def policies(self, features: np.ndarray) -> np.ndarray:
        return softmax(3 * features @ self._beliefs)

    def logger(self, features: np.ndarray) -> np.ndarray:
        """It shuns the arms that pay, and more so where the first feature is high."""
        return 0.1 / ARMS + 0.9 * softmax(-(features @ self._effects) * np.exp(features[:, :1]))

    def values(self, features: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return (self.policies(features) * self.means(features)).sum(axis=-1) @ shares

    def rewards(self, rng: Generator, means: np.ndarray) -> np.ndarray:
        return rng.normal(means) if self.rate is None else rng.binomial(1, means)


def segments(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, 3)), rng.dirichlet(np.full(count, 3.0))


def confounded(
    rng: Generator,
    rows: int,
    *,
    count: int = 30,
    rate: float | None = 0.3,
    shares_given: bool = False,
    wrong_model: bool = False,
    users: int = 0,
    **options,
) -> Case:
    world = World(rate)
    features, shares = segments(count)
    ids = rng.integers(users, size=rows) if users else np.arange(rows)
    contexts = rng.choice(count, users or rows, p=shares)[ids]
    arms, chances = draw(rng, world.logger(features)[contexts])
    rewards = world.rewards(rng, world.means(features)[contexts, arms])
    log = {"context": contexts, "arm": arms, "reward": rewards, "propensity": chances}
    if users:
        log |= {"user_id": ids, "reward": rewards + rng.normal(size=users)[ids]}
    if shares_given:
        options["contexts"] = {"context": np.arange(count), "share": shares}
    if wrong_model:
        options["reward_model"] = 2 - 3 * world.means(features)
    return Case(world.policies(features), world.values(features, shares), log, options)


_POPULATION = np.random.default_rng(2).normal(size=(400_000, 3))
_TRUTHS: dict[float | None, np.ndarray] = {}


def fresh(
    rng: Generator, rows: int, rate: float | None = 0.3, *, use_features: bool = True
) -> Case:
    """A new context in every row."""
    world, features = World(rate), _POPULATION[rng.integers(len(_POPULATION), size=rows)]
    if rate not in _TRUTHS:
        _TRUTHS[rate] = world.values(_POPULATION, np.full(len(_POPULATION), 1 / len(_POPULATION)))
    arms, chances = draw(rng, world.logger(features))
    rewards = world.rewards(rng, world.means(features)[np.arange(rows), arms])
    log = {"arm": arms, "reward": rewards, "propensity": chances}
    log |= dict(zip("xyz", features.T, strict=True))
    return Case(
        world.policies(features), _TRUTHS[rate], log, {"features": list("xyz") * use_features}
    )


def batches(
    rng: Generator,
    size: int,
    count: int,
    *,
    choose: bool,
    with_plans: bool,
    rate: float | None = 0.3,
) -> Case:
    """Four batches, each planned on the earlier ones."""
    world = World(rate)
    features, shares = segments(count)
    policies, means = world.policies(features), world.means(features)
    options: dict = {"contexts": {"context": np.arange(count), "share": shares}}
    logs, plans = [], []
    for _ in range(4):
        seed = int(rng.integers(2**31))
        plans.append(
            cklpe.design(
                policies,
                budget=size,
                log=logs,
                plan=plans * with_plans,
                choose_contexts=choose,
                seed=seed,
                **options,
            )
        )
        schedule = plans[-1].schedule
        expected = means[schedule["context"].cast(int), schedule["arm"].cast(int)]
        logs.append(schedule.with_columns(reward=pl.Series(world.rewards(rng, expected))))
    return Case(
        policies, world.values(features, shares), logs, options | {"plan": plans * with_plans}
    )


def labelling(rng: Generator, size: int, *, shares_given: bool) -> Case:
    """Chosen items, whose rewards are right or wrong without noise. Most pairs come up once."""
    world, features = World(), segments(300)[0]
    policies, means = world.policies(features), world.means(features)
    right, shares = means == means.max(axis=1, keepdims=True), np.full(300, 1 / 300)
    schedule = cklpe.design(
        policies, budget=size, choose_contexts=True, seed=int(rng.integers(2**31))
    ).schedule
    log = schedule.with_columns(
        reward=right[schedule["context"].cast(int), schedule["arm"].cast(int)]
    )
    options = {"contexts": {"context": np.arange(300), "share": shares}} if shares_given else {}
    return Case(policies, (policies * right).sum(axis=2) @ shares, log, options)


CONTEXTS: Scenarios = {
    "contexts: chosen items": partial(labelling, size=900, shares_given=True),
    "contexts: chosen items, no shares": partial(labelling, size=900, shares_given=False),
    **{f"contexts: confounded, {n:,} rows": partial(confounded, rows=n) for n in (500, 5000)},
    "contexts: confounded, shares given": partial(confounded, rows=2000, shares_given=True),
    "contexts: thinly sampled shares": partial(
        confounded, rows=1500, count=1000, shares_given=True
    ),
    "contexts: clicks near 1%": partial(confounded, rows=8000, rate=0.01),
    "contexts: repeated users": partial(confounded, rows=3000, rate=None, users=200),
    "contexts: wrong model": partial(confounded, rows=2000, wrong_model=True),
    "contexts: wrong model, shares given": partial(
        confounded, rows=2000, wrong_model=True, shares_given=True
    ),
    **{
        f"contexts: {name}": partial(confounded, rows=2000, rate=None, estimator=name)
        for name in ("snips", "sndr", "shrunk_dr")
    },
    "contexts: new in every row": partial(fresh, rows=2000),
    "contexts: new in every row, no features": partial(
        fresh, rows=2000, rate=None, use_features=False
    ),
    "contexts: adaptive": partial(batches, size=400, count=30, choose=False, with_plans=False),
    "contexts: adaptive, with plans": partial(
        batches, size=400, count=30, choose=False, with_plans=True
    ),
    "contexts: adaptive, chosen": partial(
        batches, size=400, count=200, choose=True, with_plans=False
    ),
    "contexts: adaptive, chosen, with plans": partial(
        batches, size=400, count=200, choose=True, with_plans=True
    ),
}
