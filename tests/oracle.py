"""The method written out per sample, as the paper states it. The engine is tested against it."""

import numpy as np

from cklpe.method.behavior import Behavior
from cklpe.method.design.adaptive import top_up
from cklpe.method.design.one_shot import aimed
from cklpe.method.design.over_pairs import behavior_of


def per_sample_estimates(rng, policies, labels, behaviors, samples, draw_rewards, estimator):
    """One run's estimate of every policy. `draw_rewards(rng, arms)` gives a reward per sample."""
    arms = [
        rng.choice(len(row), count, p=row) for row, count in zip(behaviors, samples, strict=True)
    ]
    rewards = [draw_rewards(rng, played) for played in arms]
    values = np.empty(len(policies))
    if estimator in ("ips", "snips"):
        for cluster, behavior in enumerate(behaviors):
            weights = policies[labels == cluster][:, arms[cluster]] / behavior[arms[cluster]]
            totals = weights @ rewards[cluster]
            if estimator == "ips":
                values[labels == cluster] = totals / samples[cluster]
            else:
                mass, fallback = weights.sum(axis=1), np.full(len(totals), rewards[cluster].mean())
                values[labels == cluster] = np.divide(totals, mass, out=fallback, where=mass > 0)
        return values
    arms, rewards = np.concatenate(arms), np.concatenate(rewards)
    if estimator == "pooled":
        mixture = np.average(behaviors, axis=0, weights=samples)
        return (policies[:, arms] / mixture[arms]) @ rewards / len(arms)
    means = {arm: rewards[arms == arm].mean() for arm in set(arms)}
    unseen = np.mean(list(means.values()))
    return policies @ [means.get(arm, unseen) for arm in range(policies.shape[1])]


def dense(behavior, contexts):
    """The chances of all pairs."""
    return behavior.at(np.arange(contexts * behavior.arm_count))


def next_behavior_by_pair(table, shares, rivals, spent, size, choose):
    """One run's next behavior policy in a sweep with contexts, after the counts `spent`."""
    found = behavior_of(aimed(rivals.leader, rivals.weights), table, shares, choose_contexts=choose)
    if not choose:
        return found
    chances = 0.9 * top_up(spent[found.pairs], found.chances, size) + 0.1 * found.chances
    return Behavior(found.pairs, chances, found.arm_count)
