"""`problem=files`: a simulated problem from a user's tables."""

import hashlib
from dataclasses import dataclass

from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed, Rewards
from cklpe.tables.policies import read_policies
from cklpe.tables.rewards import read_rewards


@dataclass(frozen=True)
class FilesProblem:
    problem: Problem
    digest: str  # of the contents, so that an edited file never reuses results
    notes: list[str]


def load_files_problem(policies_path: str, rewards_path: str) -> FilesProblem:
    notes: list[str] = []
    policies = read_policies(policies_path, notes)
    table = read_rewards(rewards_path, policies, notes)
    first, second = table.values.T.copy()
    rewards: Rewards
    if table.kind == "observed":
        rewards = Observed(table.arms, first, second)
    else:
        rewards = Gaussian(first, second) if table.kind == "gaussian" else Bernoulli(first)
    digest = hashlib.sha256(repr((table.kind, policies.matrix.shape, policies.arms)).encode())
    for array in (policies.matrix, table.arms, first, second):
        digest.update(array.data)
    problem = Problem(policies.matrix, rewards, tuple(policies.arms))
    return FilesProblem(problem, digest.hexdigest(), notes)
