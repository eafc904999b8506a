"""`problem=files`: a simulated problem from a user's tables."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from cklpe.files.names import quoted
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices
from cklpe.simulation.problems import Contexts, Problem
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed, Rewards
from cklpe.sweep.config.costs import refuse_large_problem
from cklpe.tables import contexts as context_tables
from cklpe.tables.features import feature_matrix
from cklpe.tables.policies import Policies, read_policies
from cklpe.tables.rewards import RewardTable, read_rewards


@dataclass(frozen=True)
class BuiltProblem:
    """A problem that the driver builds once, before any work starts."""

    problem: Problem
    digest: str  # of the contents, so that an edited file never reuses results
    notes: list[str]


def digest_of(header: tuple, *arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256(repr(header).encode())
    for array in arrays:
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _rewards(table: RewardTable) -> Rewards:
    first, second = table.values.T.copy()
    if table.kind == "observed":
        return Observed(table.arms, first, second)
    return Gaussian(first, second) if table.kind == "gaussian" else Bernoulli(first)


def load_files_problem(
    policies_path: str, rewards_path: str, contexts_path: str | None = None
) -> BuiltProblem:
    notices = Notices()
    policies, described = read_policies(policies_path, notices), None
    if contexts_path:
        described = context_tables.read_contexts(contexts_path, notices)
        policies, described = context_tables.align(policies, described, notices)
    if policies.contexts is not None:
        described = described or context_tables.Contexts(policies.contexts, None, None)
        return _with_contexts(policies, described, rewards_path, notices)
    table, matrix = read_rewards(rewards_path, policies, notices), policies.matrix
    header = table.kind, matrix.shape, policies.arms
    problem = Problem(matrix, _rewards(table), tuple(policies.arms))
    return BuiltProblem(
        problem, digest_of(header, matrix, table.arms, *table.values.T), notices.texts()
    )


def _with_contexts(
    policies: Policies, described: context_tables.Contexts, rewards_path: str, notices: Notices
) -> BuiltProblem:
    refuse_large_problem("problem=files", *policies.table.shape)
    table = read_rewards(rewards_path, policies, notices)
    policies = policies.with_arms(table.arm_names)
    refuse_large_problem("problem=files", *policies.table.shape)
    shares, names = described.shares, described.names
    if shares is None:
        notices.note("The contexts have no `share`, so all are taken to be equally frequent.")
        shares = np.full(len(names), 1 / len(names))
    if not (occurs := shares > 0).all():
        notices.note(
            f"Contexts with a share of 0 count for no policy, and were left out: "
            f"{(~occurs).sum():,}, such as {quoted(names[int(occurs.argmin())])}."
        )
        pairs = occurs.repeat(len(policies.arms))
        rows = pairs[table.arms]
        arms = (np.cumsum(pairs) - 1)[table.arms[rows]]
        table = replace(table, arms=arms, values=table.values[rows])
    features = None if described.features is None else feature_matrix(described.features, notices)
    contexts = Contexts(
        Probabilities(np.ascontiguousarray(policies.table.dense(np.flatnonzero(occurs)))),
        shares[occurs],
        None if features is None else features[occurs],
        tuple(names.filter(occurs)),
    )
    problem = contexts.problem(_rewards(table), tuple(policies.arms))
    header = table.kind, problem.shape, policies.arms, contexts.names
    arrays = problem.policies, contexts.features, table.arms, table.values
    return BuiltProblem(problem, digest_of(header, *arrays), notices.texts())
