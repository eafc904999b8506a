"""Generated problems: each maps (rng, policy count, arm count, options) to a `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import apportion
from cklpe.method.design.one_shot import Design
from cklpe.method.policies import Probabilities
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed, Rewards

_GROUP_SIZES = np.array([25.0, 50, 25, 825, 50, 25])
_PREFERRED_ARMS = ([2], [3, 5], [22, 24, 34], [23, 99], [99], [53])  # of 100, counted from 0
_BEST_MEAN = 3.0
_WORST_MEAN = -1.95
_SEGMENT_FEATURES = 4

NOISES = ("gaussian", "bernoulli", "ratings", "deterministic")


@dataclass(frozen=True)
class ProblemContexts:
    """A problem's contexts, with what each policy does in each."""

    table: Probabilities  # (N, X, K)
    shares: Floats  # (X,), all above 0
    features: Floats | None = None  # (X, D)
    names: tuple[str, ...] | None = None

    def problem(self, rewards: Rewards, arm_names: tuple[str, ...] | None = None) -> "Problem":
        """Each (context, arm) becomes one arm, and share · probability the policy."""
        joint = self.table.values * self.shares[:, None]
        return Problem(joint.reshape(len(joint), -1), rewards, arm_names, self)

    def within_each(self, design: Design) -> Design:
        """For contexts that arrive by their shares: `design` applied to each context alone.

        The result maps the (..., N, X · K) policies of `problem` to (..., X · K) behaviors.
        """
        if self.shares[0] == 1 and len(self.shares) == 1:
            return design  # the same, without a copy of the policies

        def joint(policies: Floats) -> Floats:
            local = policies.reshape(*policies.shape[:-1], *self.table.shape[1:])
            behaviors = design((local / self.shares[:, None]).swapaxes(-2, -3))
            return (behaviors * self.shares[:, None]).reshape(*policies.shape[:-2], -1)

        return joint


@dataclass(frozen=True)
class Problem:
    policies: Floats  # (N, K); with contexts (N, X · K), as `ProblemContexts.problem` makes them
    rewards: Rewards
    arm_names: tuple[str, ...] | None = None  # K of them
    contexts: ProblemContexts | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, X and K."""
        return self.by_context.table.shape

    @cached_property
    def by_context(self) -> ProblemContexts:
        """No contexts is the case of one."""
        return self.contexts or ProblemContexts(Probabilities(self.policies[:, None]), np.ones(1))

    def column_name(self, column: int) -> str:
        """The label of a column of `policies`: `arm`, or `context: arm`."""
        context, arm = divmod(column, self.shape[2])
        name = self.arm_names[arm] if self.arm_names else str(arm)
        if not self.contexts:
            return name
        return f"{self.contexts.names[context] if self.contexts.names else context}: {name}"

    @cached_property
    def values(self) -> Floats:
        return self.policies @ self.rewards.means

    @cached_property
    def regrets(self) -> Floats:
        # Centred, so that a large offset in the rewards does not round the differences away.
        values = self.policies @ (self.rewards.means - self.rewards.means[0])
        return values.max() - values

    def cluster_gaps(self, labels: Ints) -> Floats:
        """The regret of each cluster's best policy."""
        gaps = np.full(labels.max() + 1, np.inf)
        np.minimum.at(gaps, labels, self.regrets)
        return gaps


def _softmax_in_place(logits: Floats) -> Floats:
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


def _rewards(rng: Generator, means: Floats, noise: str, click_rate: float) -> Rewards:
    if noise == "bernoulli":
        # Log-odds follow the means, so the arms keep their order at any rate.
        odds = click_rate / (1 - click_rate) * np.exp((means - means.mean()) / 2)
        return Bernoulli(odds / (1 + odds))
    if noise == "ratings":  # 1 plus two coin flips, with a typical mean of 5/3
        odds = np.exp((means - means.mean()) / 2)[:, None] / 2
        chances = np.array([1, 2, 1]) * odds ** np.arange(3)
        arms, points = np.indices(chances.shape).reshape(2, -1)
        return Observed(arms, points + 1.0, chances.ravel())
    stds = np.sqrt(rng.uniform(1, 3, len(means)))
    return Gaussian(means, stds if noise == "gaussian" else np.zeros_like(stds))


def paper(
    rng: Generator,
    policies: int,
    arms: int,
    *,
    bonus: str = "per_group",
    noise: str = "gaussian",
    click_rate: float = 0.01,
) -> Problem:
    """The paper's experiment: six groups of softmax policies, each with preferred arms."""
    # Drawn first, so that the bonuses are the same at every size.
    group_bonuses = rng.uniform(1, 10, len(_GROUP_SIZES))
    rewards = _rewards(rng, np.linspace(_BEST_MEAN, _WORST_MEAN, arms), noise, click_rate)
    logits = rng.uniform(1, 2, (policies, arms))
    sizes = apportion(policies, _GROUP_SIZES[:policies])
    for group, rows in enumerate(np.split(logits, np.cumsum(sizes)[:-1])):
        # Arm 0 stays free at every size, as it is in the paper.
        scaled = np.rint(np.array(_PREFERRED_ARMS[group]) * (arms - 1) / 99).astype(int)
        preferred = np.unique(np.maximum(scaled, 1))
        if bonus == "per_policy":
            rows[:, preferred] += rng.uniform(1, 10, (len(rows), 1))
        else:
            rows[:, preferred] += group_bonuses[group]
    return Problem(_softmax_in_place(logits), rewards)


def lone_best(rng: Generator, policies: int, arms: int, **options: Any) -> Problem:
    """The paper's problem with its middle policy moved toward the best arm, where it is alone.

    It goes a third of the way from the best other policy's value to that arm's mean.
    """
    base = paper(rng, policies, arms, **options)
    lone = policies // 2
    shortfalls = base.rewards.means[0] - base.values
    kept = 2 / 3 * shortfalls.min() / shortfalls[lone]
    base.policies[lone] *= kept
    base.policies[lone, 0] += 1 - kept
    return Problem(base.policies, base.rewards)


def random(
    rng: Generator,
    policies: int,
    arms: int,
    *,
    logit_std: float = 2.0,
    shared_logit_std: float = 0.0,
    noise: str = "gaussian",
    click_rate: float = 0.01,
) -> Problem:
    """Softmax policies of i.i.d. normal logits. Shared logits make the policies alike."""
    rewards = _rewards(rng, rng.standard_normal(arms), noise, click_rate)
    shared = rng.normal(0, shared_logit_std, arms)
    logits = rng.normal(0, logit_std, (policies, arms))
    logits += shared
    return Problem(_softmax_in_place(logits), rewards)


def lower_bound(rng: Generator, policies: int, arms: int) -> Problem:
    """The construction behind the paper's lower bound: two arms, N ≥ 3, r_1 = 1."""
    table = np.tile([1 / policies, 1 - 1 / policies], (policies, 1))
    table[0] = table[0, ::-1]
    second_reward = 1 - (1 / policies - 1 / (policies * (policies - 1)))
    return Problem(table, Gaussian(np.array([1.0, second_reward]), np.zeros(2)))


def three_arm(rng: Generator, policies: int, arms: int) -> Problem:
    """The paper's three-arm example, with π_3 corrected to sum to 1."""
    table = np.empty((policies, 3))
    table[0] = 0.99, 0.005, 0.005
    table[1::2] = 0.005, 0.49, 0.505
    table[2::2] = 0.005, 0.505, 0.49
    return Problem(table, Bernoulli(np.array([0.9, 0.8, 0.7])))


def segments(
    rng: Generator,
    policies: int,
    arms: int,
    *,
    segments: int = 50,
    noise: str = "bernoulli",
    click_rate: float = 0.3,
) -> Problem:
    """Targeting rules over segments of unequal size: softmax policies of imperfect models.

    A model sees some of the truth, some errors that most models share, and errors of its own.
    The shared errors are the larger part, so agreeing with the others does not make a policy good.
    """
    features = rng.standard_normal((segments, _SEGMENT_FEATURES))
    shares = rng.dirichlet(np.full(segments, 2.0))

    def scores(count: int) -> Floats:
        """(count, X, K) of variance 1: half is linear in the features, half is a segment's own."""
        slopes = rng.standard_normal((count, _SEGMENT_FEATURES, arms)) / _SEGMENT_FEATURES**0.5
        return (features @ slopes + rng.standard_normal((count, segments, arms))) / 2**0.5

    truth, shared_error = scores(2)
    means = truth + rng.standard_normal((segments, 1))
    skill, conformity = rng.uniform([0.2, 0.5], [0.6, 2.0], (policies, 2)).T[..., None, None]
    logits = 2 * (skill * truth + conformity * shared_error + 0.6 * scores(policies))
    table = _softmax_in_place(logits.reshape(-1, arms)).reshape(logits.shape)
    rewards = _rewards(rng, means.ravel(), noise, click_rate)
    return ProblemContexts(Probabilities(table), shares, features).problem(rewards)


GENERATORS: dict[str, Callable[..., Problem]] = {
    generator.__name__: generator
    for generator in (paper, lone_best, random, lower_bound, three_arm, segments)
}
FIXED_ARMS = {"lower_bound": 2, "three_arm": 3}
