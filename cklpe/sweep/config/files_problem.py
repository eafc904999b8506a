"""`problem=files`: a simulated problem from a user's tables."""

from dataclasses import replace

import numpy as np

from cklpe.files.names import quoted
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices
from cklpe.simulation.problems import Problem, ProblemContexts
from cklpe.simulation.rewards import Bernoulli, Gaussian, Observed, Rewards
from cklpe.sweep.config.built_problem import BuiltProblem, digest_of
from cklpe.sweep.config.costs import refuse_large_problem
from cklpe.tables import contexts as context_tables
from cklpe.tables.features import feature_matrix
from cklpe.tables.policies import Policies, read_policies
from cklpe.tables.policies.layout import contexts_as_names
from cklpe.tables.rewards import RewardTable, read_rewards
from cklpe.tables.shares import unused_shares


def _rewards(table: RewardTable) -> Rewards:
    first, second = table.values.T.copy()
    if table.kind == "observed":
        return Observed(table.arms, first, second)
    return Gaussian(first, second) if table.kind == "gaussian" else Bernoulli(first)


def load_files_problem(
    policies_path: str, rewards_path: str, contexts_path: str | None = None
) -> BuiltProblem:
    notices = Notices()
    policies = read_policies(policies_path, notices)
    described = None
    if contexts_path:
        described = context_tables.read_contexts(contexts_path, notices)
        policies, described = context_tables.align(policies, described, notices)
    else:
        policies = contexts_as_names(policies, notices)
    if policies.contexts is not None:
        described = described or context_tables.Contexts(policies.contexts, None, None)
        return _with_contexts(policies, described, rewards_path, notices)
    table = read_rewards(rewards_path, policies, notices)
    problem = Problem(policies.matrix, _rewards(table), tuple(policies.arms))
    header = table.kind, problem.policies.shape, policies.arms
    digest = digest_of(header, problem.policies, table.arms, *table.values.T)
    return BuiltProblem(problem, digest, notices.texts())


def _with_contexts(
    policies: Policies, described: context_tables.Contexts, rewards_path: str, notices: Notices
) -> BuiltProblem:
    refuse_large_problem("problem=files", *policies.table.shape)
    table = read_rewards(rewards_path, policies, notices)
    policies = policies.with_arms(table.arm_names)
    refuse_large_problem("problem=files", *policies.table.shape)
    shares = described.shares
    names = described.names
    if shares is None:
        notices.note("The contexts have no `share`, so all are taken to be equally frequent.")
        for cells in (*described.share_lookalikes, *policies.share_lookalikes):
            notices.warn(unused_shares(cells.name))
        shares = np.full(len(names), 1 / len(names))
    occurs = shares > 0
    if not occurs.all():
        notices.note(
            f"Contexts with a share of 0 count for no policy, and were left out: "
            f"{(~occurs).sum():,}, such as {quoted(names[int(occurs.argmin())])}."
        )
        # Drop their rewards, and number the other pairs of context and arm anew.
        pairs = occurs.repeat(len(policies.arms))
        rows = pairs[table.arms]
        arms = (np.cumsum(pairs) - 1)[table.arms[rows]]
        table = replace(table, arms=arms, values=table.values[rows])
    features = None if described.features is None else feature_matrix(described.features, notices)
    contexts = ProblemContexts(
        Probabilities(np.ascontiguousarray(policies.table.dense(np.flatnonzero(occurs)))),
        shares[occurs],
        None if features is None else features[occurs],
        tuple(names.filter(occurs)),
    )
    problem = contexts.problem(_rewards(table), tuple(policies.arms))
    header = table.kind, problem.shape, policies.arms, contexts.names
    arrays = problem.policies, contexts.features, table.arms, table.values
    return BuiltProblem(problem, digest_of(header, *arrays), notices.texts())
