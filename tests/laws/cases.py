"""Generated calls of `select`, and changes to them that carry no information."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

import cklpe

ROWS = 3000
ARMS = 4


@dataclass(frozen=True)
class Call:
    policies: pl.DataFrame  # policy, maybe context, and a column per arm
    log: pl.DataFrame
    options: dict = field(default_factory=dict)
    cuts: tuple = ()  # the rows at which a new file starts
    names: dict = field(default_factory=dict)  # what each policy was called at first
    factor: float = 1.0  # what the rewards were multiplied by

    def but(self, **options):
        return replace(self, options=self.options | options)

    def select(self):
        """The selection, and its table in the names and units that the call had at first."""
        ends = [0, *self.cuts, len(self.log)]
        logs = [self.log[start:stop] for start, stop in pairwise(ends)]
        found = cklpe.select(self.policies, logs, **self.options)
        table = found.policies.with_columns(pl.col("policy").replace(self.names))
        table = table.with_columns(pl.col("^(value|lower|upper|lift.*)$") / self.factor)
        if self.factor < 0:
            swapped = {"lower": "upper", "lift_lower": "lift_upper"}
            table = table.rename(swapped | {upper: lower for lower, upper in swapped.items()})
        return found, table.filter(pl.col("policy") != "copy").sort("policy")


def draw(rng, chances):
    arms = (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return arms, chances[np.arange(len(arms)), arms]


def generate(rng, kind, *, contexts, units):
    """Five policies on rewards in [0, 1]. Most kinds of log call for a guard or a check."""
    count = 3 if contexts else 1
    table = rng.dirichlet(np.full(ARMS, 0.7), (5, count))
    table[:2] = np.eye(ARMS)[:2, None]
    user = rng.integers(ROWS // 5, size=ROWS) if units else np.arange(ROWS)
    context = rng.integers(count, size=ROWS)[user]
    day = np.arange(ROWS) * 10 // ROWS
    chances = rng.dirichlet(np.full(ARMS, 20), count)[context]
    level = rng.uniform(0.3, 0.6, (count, ARMS))[context] + rng.uniform(-0.2, 0.2, (ROWS, 1))[user]
    if kind == "varying":
        chances = 0.4 / ARMS + 0.6 * rng.dirichlet(np.ones(ARMS), ROWS)
    if kind == "ramp":
        chances = np.where(day[:, None] < 5, [0.1, 0.4, 0.25, 0.25], [0.4, 0.1, 0.25, 0.25])
        level = level * (0.5 + day[:, None] / 20)
    if kind == "swapped":
        chances = np.where(day[:, None] < 5, [0.4, 0, 0.3, 0.3], [0, 0.4, 0.3, 0.3])
    if kind == "monotonous":
        chances = np.tile([0.025, 0.325, 0.325, 0.325], (ROWS, 1))
    if kind == "unseen":
        chances = np.tile([0.4, 0.3, 0.3, 0], (ROWS, 1))
    arm, propensity = draw(rng, chances)
    mean = level[np.arange(ROWS), arm]
    reward = rng.beta(4 * mean, 4 * (1 - mean)) if kind == "graded" else rng.binomial(1, mean)
    if kind == "monotonous":
        reward = reward * (arm > 0)
    if kind == "heavy":
        reward = np.minimum(rng.lognormal(-12, 2.5, ROWS), 1)
    log = {"arm": [f"a{place}" for place in arm], "reward": 1.0 * reward}
    log |= {"day": day} if kind == "ramp" else {"propensity": propensity}
    log |= {"context": [f"c{place}" for place in context]} if contexts else {}
    log |= {"user": user} if units else {}

    policies = pl.DataFrame(table.reshape(-1, ARMS), schema=[f"a{arm}" for arm in range(ARMS)])
    policies = policies.with_columns(
        policy=pl.Series([f"p{i}" for i in range(5)]).repeat_by(count).explode()
    )
    if contexts:
        policies = policies.with_columns(context=pl.Series([f"c{x}" for x in range(count)] * 5))
    options = {"baseline": "p2"} | ({"unit_column": "user"} if units else {})
    return Call(policies, pl.DataFrame(log), options)


KINDS = ("clicks", "graded", "varying", "ramp", "swapped", "monotonous", "unseen", "heavy")


def shuffled(rng, call):
    return replace(call, log=call.log[rng.permutation(len(call.log))])


def sorted_by_arm(rng, call):
    return replace(call, log=call.log.sort("arm", maintain_order=True))


def split_among_files(rng, call):
    return replace(
        call, cuts=tuple(np.sort(rng.choice(range(500, ROWS - 500, 500), 2, replace=False)))
    )


def with_a_noise_context(rng, call):
    """Every context is split in two by a coin."""
    coin = pl.Series(rng.choice(["heads", "tails"], len(call.log)))
    name = pl.col("context") if "context" in call.log else pl.lit("")
    halves = [call.policies.with_columns(context=name + side) for side in ("heads", "tails")]
    return replace(call, policies=pl.concat(halves), log=call.log.with_columns(context=name + coin))


def with_a_noise_column(rng, call):
    noise = {"x": rng.normal(size=len(call.log)), "y": rng.choice(list("uvw"), len(call.log))}
    return replace(call, log=call.log.with_columns(**noise))


def with_a_noise_feature(rng, call):
    return with_a_noise_column(rng, call).but(features=["x", "y"])


def renamed_and_reordered(rng, call):
    """Policies, arms and contexts."""
    old = [f"{kind}{place}" for kind in "pac" for place in range(5)]
    new = dict(zip(old, (f"n{place}" for place in rng.permutation(len(old))), strict=True))
    policies = call.policies[rng.permutation(len(call.policies))]
    policies = policies.select(rng.permutation(policies.columns).tolist()).rename(new, strict=False)
    texts = pl.col(pl.String).replace(new)
    call = replace(call, policies=policies.with_columns(texts), log=call.log.with_columns(texts))
    return replace(call, names={b: a for a, b in new.items()}).but(baseline=new["p2"])


def with_a_policy_twice(rng, call):
    copy = call.policies.filter(policy=f"p{rng.integers(5)}").with_columns(policy=pl.lit("copy"))
    return replace(call, policies=pl.concat([call.policies, copy]))


def _scaled(call, factor):
    call = replace(call, log=call.log.with_columns(pl.col("reward") * factor), factor=factor)
    limits = call.options.get("reward_range")
    return call.but(reward_range=limits and sorted(factor * end for end in limits))


def in_other_units(rng, call):
    return _scaled(call, float(rng.choice([1e-4, 0.37, 100, 1e6])))


def negated_with_minimize(rng, call):
    return _scaled(call, -1.0).but(minimize=True)


def counted(rng, call):
    log = call.log.group_by(call.log.columns, maintain_order=True).len("k")
    return replace(call, log=log).but(count_column="k")


CHANGES = (
    shuffled,
    sorted_by_arm,
    split_among_files,
    with_a_noise_context,
    with_a_noise_column,
    with_a_noise_feature,
    renamed_and_reordered,
    with_a_policy_twice,
    in_other_units,
    negated_with_minimize,
    counted,
)
