"""The slowest engine beside its floor: adaptive batches with `dr` on chosen digits, on one core."""

from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.linalg  # noqa: F401  # loaded now, so that the limit on threads reaches its BLAS
from threadpoolctl import threadpool_limits

from benchmarks.measuring import best_seconds, show
from cklpe.method.folds import FOLDS
from cklpe.simulation.engines.by_pair import PairRuns
from cklpe.sweep.config.cells import plan_sweep

CELL = "problem=digits design=adaptive choose_contexts=true estimator=dr clusters=1"
RUNS = 21  # as many as the engine takes at once on this problem


class Setup:
    def __init__(self) -> None:
        (cell,) = plan_sweep(CELL.split(), multirun=False).cells
        self.problem = cell.built.problem
        self.epsilon = cell.settings.epsilon
        self.opening = cell.settings.one_shot_design(self.problem.policies)
        self.runs = PairRuns(self.problem, "dr", choose_contexts=True, features=True)

    def engine(self, budget: int) -> None:
        rng = np.random.default_rng(0)
        list(self.runs.adaptive(rng, self.opening, budget, RUNS, epsilon=self.epsilon))

    def sampled_pairs(self, budget: int) -> list[int]:
        """How many pairs the engine's runs have sampled after each batch, on average."""
        with patch.object(self.runs, "_estimates", wraps=self.runs._estimates) as estimates:
            self.engine(budget)
        batches = (call.args[0] for call in estimates.call_args_list)
        return [len(np.unique(draws.places)) // RUNS for draws in batches]

    def floor(self, budget: int, sampled_pairs: list[int], points: np.ndarray) -> None:
        """The draws, and one product for each thing that a batch must work out.

        It errs low: it solves no regression, and all folds share one Gram matrix.
        """
        rng = np.random.default_rng(0)
        policies = self.problem.policies
        features = self.problem.contexts.features
        by_pair = np.ones((RUNS, policies.shape[1]))
        by_policy = np.ones((RUNS, len(policies)))
        slopes = np.ones((features.shape[1], FOLDS * self.problem.shape[2]))
        for batch, count in enumerate(sampled_pairs, start=1):
            samples = RUNS * budget // len(sampled_pairs)
            rng.random((2, samples))  # each one's pair and reward
            rng.integers(FOLDS, size=samples)
            for _ in range(RUNS):
                points[:count].T @ points[:count]  # the Gram matrix
                features @ slopes  # the models' predictions
            by_pair @ policies.T  # the values
            if batch < len(sampled_pairs):
                by_pair[:, :count] @ policies[:, :count].T  # the variances
                by_policy @ policies  # the aim


def adaptive_engine() -> None:
    setup = Setup()
    points = setup.problem.contexts.features.repeat(setup.problem.shape[2], axis=0)
    with threadpool_limits(1):
        for budget in (200, 5000, 100_000):
            floor = partial(setup.floor, budget, setup.sampled_pairs(budget), points)
            ours, least = best_seconds(partial(setup.engine, budget), floor, rounds=2)
            detail = f"{1000 * ours / RUNS:.0f} ms against {1000 * least / RUNS:.0f} ms a run"
            show(f"Adaptive dr on digits over its floor, n={budget:,}", ours / least, "×", detail)
