"""A labelled table as a problem: classifiers are the policies, held-out items the contexts.

The arms are the classes, and the reward is 1 for the right one.
"""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.policies import Probabilities
from cklpe.simulation.problems import Problem, ProblemContexts
from cklpe.simulation.rewards import Bernoulli

_MOST_TRAINING_ROWS = 3000  # of one classifier


def held_out(rows: int, items: int) -> int:
    """How many rows become contexts. At least half are left for training."""
    return min(items, rows // 2)


def _classifier(rng: Generator, place: int, rows: int) -> Any:
    """Five kinds in turn, each with a random setting."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import LogisticRegression, RidgeClassifier
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.tree import DecisionTreeClassifier

    level = rng.random()
    seed = int(rng.integers(2**31))
    return (
        LogisticRegression(C=10 ** (3 * level - 2), max_iter=40),
        ExtraTreesClassifier(4 + int(12 * level), random_state=seed),
        KNeighborsClassifier(min(1 + int(15 * level), rows), algorithm="brute"),
        DecisionTreeClassifier(max_depth=5 + int(12 * level), random_state=seed),
        RidgeClassifier(10 ** (3 * level - 1)),
    )[place % 5]


def _predictions(rng: Generator, place: int, train: Floats, labels: Ints, items: Floats) -> Ints:
    """The class of each item, by a classifier trained on a random part of the rows and columns."""

    def part(size: int, least_share: float, most: int) -> Ints:
        count = int(np.ceil(min(size, most) * rng.uniform(least_share, 1)))
        return rng.choice(size, count, replace=False)

    rows = part(len(train), 0.25, _MOST_TRAINING_ROWS)
    columns = part(train.shape[1], 0.5, train.shape[1])
    if np.ptp(labels[rows]) == 0:  # some kinds refuse a single class
        return np.full(len(items), labels[rows[0]])
    model = _classifier(rng, place, len(rows)).fit(train[np.ix_(rows, columns)], labels[rows])
    return model.predict(items[:, columns])


def classification(
    rng: Generator,
    policies: int,
    features: Floats,
    labels: Ints,
    classes: tuple[str, ...],
    *,
    items: int,
    exploration: float,
) -> Problem:
    """Each policy plays its classifier's class, or with chance `exploration` any class."""
    count = held_out(len(labels), items)
    test, train = np.split(rng.permutation(len(labels)), [count])
    test.sort()
    points = ratio(features - features[train].mean(axis=0), features[train].std(axis=0))
    data = points[train], labels[train], points[test]
    import_module("sklearn.ensemble")  # only libraries that are loaded get their threads limited
    # Threads would add in a varying order. A classifier that stops early is just another policy.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        picks = np.array([_predictions(rng, place, *data) for place in range(policies)])
    arms = np.arange(len(classes))
    table = (1 - exploration) * (picks[..., None] == arms) + exploration / len(arms)
    rewards = Bernoulli((labels[test, None] == arms).astype(float).ravel())
    names = tuple(f"item {row}" for row in test)
    contexts = ProblemContexts(
        Probabilities(table), np.full(count, 1 / count), features[test], names
    )
    return contexts.problem(rewards, classes)
