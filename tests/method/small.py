"""Small inputs that the tests of `cklpe.method` share."""

import numpy as np
from hypothesis import strategies as st

from cklpe.method.cells import Cells
from cklpe.method.data import Data
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.scores import Scores
from cklpe.method.infer.finite_sample import FromIntervals
from cklpe.method.infer.ranking import Estimates
from cklpe.method.policies import Picks, Probabilities

_WHOLE_NUMBERS = ("batch", "context", "fold", "unit", "row")


def rows(arms, rewards, **columns):
    """Cells from lists. A single number stands for a whole column."""
    given = {
        name: np.resize(np.array(values, int if name in _WHOLE_NUMBERS else float), len(arms))
        for name, values in columns.items()
    }
    return Cells.of_rows(np.array(arms), np.array(rewards, float), **given)


def data(policies, cells, **options):
    """For (N, K) or (N, X, K) policies."""
    values = np.array(policies, float)
    return Data(Probabilities(values if values.ndim == 3 else values[:, None]), cells, **options)


def scores(policies, cells, estimator, **options):
    return Scores(data(policies, cells, **options), ESTIMATORS[estimator])


def two_arms(count, gap=0.0, **columns):
    """`count` samples of each, with the means 0 and `gap` and a variance of exactly 1."""
    rewards = [-1, 1, gap - 1, gap + 1]
    return rows([0, 0, 1, 1], rewards, count=count / 2, **{"propensity": 0.5} | columns)


@st.composite
def tables(draw):
    """A table with exact zeros and contexts where all agree, its shares, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    shape = draw(st.integers(1, 6)), draw(st.integers(1, 5)), draw(st.integers(2, 5))
    values = rng.random(shape) * (rng.random(shape) < 0.6)
    values[values.sum(axis=2) == 0, 0] = 1
    agreed = rng.random(shape[1]) < 0.3
    values[:, agreed] = values[:1, agreed]
    shares = rng.dirichlet(np.ones(shape[1]))
    if draw(st.booleans()):
        return Picks(values.argmax(axis=2), shape[2]), shares, rng
    return Probabilities(values / values.sum(axis=2, keepdims=True)), shares, rng


def estimates_within_1(values, centers):
    """With a margin of 1 at any confidence."""
    centers = np.array(centers, float)
    bounds = FromIntervals(len(centers), lambda tail: (centers - 1, centers + 1))
    return Estimates(np.array(values, float), centers, centers, centers, bounds, [])
