"""A user's design, clustering, estimator or problem, in the form that the built-in ones have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from cklpe.errors import suggest
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.clustering import Clustering
from cklpe.method.design.one_shot import Design
from cklpe.method.estimate.from_totals import TotalsEstimator
from cklpe.method.policies import Probabilities
from cklpe.simulation.plugins.function import Plugin
from cklpe.simulation.problems import Problem, ProblemContexts
from cklpe.simulation.rewards import Bernoulli, Gaussian, Rewards

# What each kind of function is called with, before its options.
ARGUMENTS = {
    "problem": ("rng", "policies", "arms"),
    "clustering": ("policies", "clusters", "seed"),
    "design": ("policies",),
    "estimator": ("policies", "counts", "sums", "behavior"),
}
_PROBLEM_KEYS = ("policies", "means", "stds", "shares", "features")


def design(plugin: Plugin) -> Design:
    call = plugin.bound()

    def of_one(policies: Floats) -> Floats:
        what = "a behavior policy"
        found = plugin.numbers(call(policies.copy()), policies.shape[1:], what)
        behavior = plugin.distributions(found, what)
        missed = (behavior == 0) & policies.any(axis=0)
        if missed.any():
            raise plugin.returned(
                f"probability 0 for arm {missed.argmax()}, which a policy plays. Give every such "
                "arm some, for example by mixing in the barycenter."
            )
        return behavior

    def of_many(policies: Floats) -> Floats:
        rows = [of_one(policies[index]) for index in np.ndindex(policies.shape[:-2])]
        return np.reshape(rows, (*policies.shape[:-2], -1))

    return of_many


def clustering(plugin: Plugin) -> Clustering:
    call = plugin.bound()

    def labels_of(policies: Floats, clusters: int, seed: int) -> Ints:
        found = plugin.numbers(call(policies.copy(), clusters, seed), (len(policies),), "labels")
        if (found % 1).any():
            raise plugin.returned("labels with fractions. Return a whole number for each policy.")
        names, labels = np.unique(found, return_inverse=True)
        if len(names) > clusters:
            raise plugin.returned(f"{len(names)} different labels. Return at most {clusters}.")
        return labels

    return labels_of


def estimator(plugin: Plugin) -> TotalsEstimator:
    call = plugin.bound()

    def values(policies: Floats, totals: Any) -> Floats:
        # Every run sees these two, and a copy for each would cost more than most estimators do.
        policies = policies.view()
        behavior = totals.expected_counts / totals.expected_counts.sum()
        policies.flags.writeable = behavior.flags.writeable = False
        runs = zip(totals.counts, totals.sums, strict=True)
        found = (call(policies, counts, sums, behavior) for counts, sums in runs)
        return np.array([plugin.numbers(row, (len(policies),), "values") for row in found])

    return TotalsEstimator(values, pools=True)


def _rewards(plugin: Plugin, found: Mapping[str, Any], shape: tuple[int, ...]) -> Rewards:
    means = plugin.numbers(found["means"], shape, "means").ravel()
    if found.get("stds") is None:
        if means.min() < 0 or means.max() > 1:
            raise plugin.returned(
                "means outside [0, 1] and no stds. Without stds, rewards are 0 or 1; add stds for "
                "Gaussian rewards."
            )
        return Bernoulli(means)
    stds = plugin.numbers(found["stds"], () if np.isscalar(found["stds"]) else shape, "stds")
    if stds.min() < 0:
        raise plugin.returned("negative stds. Return 0 or more.")
    return Gaussian(means, np.broadcast_to(stds, shape).flatten())


def _contexts(plugin: Plugin, found: Mapping[str, Any], table: Floats) -> ProblemContexts:
    count = table.shape[1]
    shares = np.full(count, 1 / count)
    features = None
    if found.get("shares") is not None:
        shares = plugin.distributions(plugin.numbers(found["shares"], (count,), "shares"), "shares")
    if not shares.all():
        raise plugin.returned(f"a share of 0 for context {shares.argmin()}. Leave that one out.")
    if found.get("features") is not None:
        features = plugin.numbers(found["features"], None, "features")
        if features.ndim != 2 or len(features) != count or not features.size:
            raise plugin.returned(f"features of shape {features.shape}. Return ({count}, D).")
    return ProblemContexts(Probabilities(table), shares, features)


def problem(plugin: Plugin, rng: Generator, policies: int, arms: int) -> Problem:
    found = plugin.bound()(rng, policies, arms)
    if not isinstance(found, Mapping) or not {"policies", "means"} <= found.keys():
        raise plugin.returned('no dict of arrays. Return {"policies": ..., "means": ...}.')
    if unknown := found.keys() - set(_PROBLEM_KEYS):
        key = unknown.pop()
        raise plugin.returned(f"the unknown key {key!r}. {suggest(str(key), _PROBLEM_KEYS)}")
    table = plugin.numbers(found["policies"], None, "policies")
    if table.ndim not in (2, 3) or not table.size or table.shape[-1] < 2:
        raise plugin.returned(
            f"policies of shape {table.shape}. Return (N, K), or (N, X, K) with contexts, with K "
            "at least 2."
        )
    table = np.ascontiguousarray(plugin.distributions(table, "policies"))
    rewards = _rewards(plugin, found, table.shape[1:])
    if table.ndim == 3:
        return _contexts(plugin, found, table).problem(rewards)
    if found.get("shares") is not None or found.get("features") is not None:
        raise plugin.returned("shares or features without contexts. Return (N, X, K) policies.")
    return Problem(table, rewards)
