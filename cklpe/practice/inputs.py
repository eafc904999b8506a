"""The policies, their contexts and the opened logs, from any form in which users hold them."""

import difflib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, is_total, quoted
from cklpe.files.table import is_text
from cklpe.method.arrays import Floats
from cklpe.method.policies import Picks
from cklpe.notices import Notices, Topic
from cklpe.tables.contexts import Contexts, align, read_contexts
from cklpe.tables.log.extras import PolicyColumns, distinct_names, given_features, read_features
from cklpe.tables.log.roles import LogOptions, LogSource, open_log
from cklpe.tables.objects.indexed import has_indexes, ordered_predictions, read_indexed_policies
from cklpe.tables.obp import at_positions, from_bandit_feedback, is_bandit_feedback
from cklpe.tables.policies import Policies, read_policies
from cklpe.tables.policies.arms import one_for_each_arm
from cklpe.tables.policies.keys import numbered
from cklpe.tables.policies.layout import contexts_as_names
from cklpe.tables.policies.models import is_models, policies_from_models
from cklpe.tables.shares import lookalikes_among_rows


@dataclass(frozen=True)
class ContextOptions:
    contexts: Any = None
    context_column: str | None = None
    features: Any = None
    policy_columns: Any = None
    reward_model: Any = None
    choose_contexts: bool = False


@dataclass(frozen=True)
class Inputs:
    policies: Policies
    sources: list[LogSource]
    contexts: Contexts | None = None
    row_features: pl.DataFrame | None = None
    policy_columns: PolicyColumns | None = None  # then `policies` has names, and one dummy arm
    reward_model: Any = None
    by_row: bool = False  # whether each row of the logs is a context of its own
    open_arms: bool = False  # whether the logs may hold arms that the policies do not list
    arms_are_policies: bool = False  # whether none were given, as for a plain A/B test

    @property
    def shares(self) -> Floats | None:
        return self.contexts.shares if self.contexts else None

    @property
    def in_contexts(self) -> bool:
        """Whether the policies have several contexts. Defaults and the form of a plan go by it."""
        return self.policies.table.shape[1] > 1

    @property
    def has_covariates(self) -> bool:
        """Whether more is known of a sample than its arm, which a reward model could use."""
        return self.in_contexts or self.row_features is not None or self.reward_model is not None

    @property
    def default_design(self) -> str:
        return "disagreement" if self.in_contexts else "minimax"

    @property
    def pooling_estimator(self) -> str:
        """The one that makes the most of several batches."""
        return "dr" if self.has_covariates else "arm_means"

    def share_lookalikes(self) -> list[pl.Series]:
        """Where there are no shares: columns of any table that could be, by context."""
        names = self.policies.contexts
        if self.shares is not None or names is None:
            return []
        tables = [self.contexts.share_lookalikes] if self.contexts else []
        tables.append(self.policies.share_lookalikes)
        tables += [
            lookalikes_among_rows(source.table, source.columns["context"], source.unused, names)
            for source in self.sources
            if "context" in source.columns
        ]
        return [cells for table in tables for cells in table]

    def check_choosing(self, choose_contexts: bool | None) -> None:
        if choose_contexts and not self.in_contexts:
            raise InputError(
                "--choose-contexts needs policies that depend on the context. Leave it out."
            )

    def with_logged_arms(self, notices: Notices) -> "Inputs":
        """With the arms that only the logs have, unless they look like slips."""
        index = self.policies.arm_index
        logged = distinct_names(self.sources, "arm")
        extra = [name for name in logged if index.find(name) is None]
        found = {index.find(name) for name in logged}
        missing = [arm for place, arm in enumerate(self.policies.arms) if place not in found]
        if len(extra) == len(logged) or any(map(is_total, extra)) or _look_alike(extra, missing):
            return replace(self, open_arms=False)  # so that reading again names the fault
        notices.note(
            f"No policy plays {len(extra):,} of the log's arms, such as {quoted(extra[0])}."
        )
        return replace(self, policies=self.policies.with_arms(extra), open_arms=False)


def _look_alike(only_logged: list[str], only_picked: list[str]) -> bool:
    """Whether these are more likely one arm spelt two ways, or counted from 0 and from 1."""
    if len(only_logged) == len(only_picked) == 1 and (only_logged[0] + only_picked[0]).isdigit():
        return "0" in only_logged + only_picked
    few = len(only_logged) * len(only_picked) <= 100
    return few and any(
        difflib.get_close_matches(name, only_picked, cutoff=0.75) for name in only_logged
    )


def read_inputs(
    given: Any, logs: list[Any], options: LogOptions, extras: ContextOptions, notices: Notices
) -> Inputs:
    """Reads the policies and the contexts, and opens the logs."""
    title = extras.context_column or "context"
    features = _titles("features", extras.features)
    columns = _titles("policy_columns", extras.policy_columns)
    model = extras.reward_model
    contexts = None
    if extras.contexts is not None:
        contexts = read_contexts(extras.contexts, notices, context_title=title)
    policies: Policies | None = None
    by_row = len(logs) == 1 and is_bandit_feedback(logs[0])
    if by_row and given is None:
        raise InputError("obp's bandit_feedback needs policies. Give their action_dist first.")
    if by_row:
        if np.ndim(model) == 3:
            model = at_positions(model, logs[0])
        policies, frame, features = from_bandit_feedback(given, logs[0], notices)
        logs = [frame.drop("context")]
    elif columns:
        if given is not None:
            raise InputError("--policy-columns takes the place of POLICIES. Give one of the two.")
        policies = Policies(columns, ["any arm"], Picks(np.zeros((len(columns), 1), np.int64), 1))
    elif given is None and not logs:
        raise InputError("No policies were given. Give their table.")
    elif given is not None and not is_models(given) and not has_indexes(given, title):
        policies = read_policies(given, notices, context_title=title)

    labels = [f"log {n}" for n in range(1, len(logs) + 1)] if logs[1:] else ["the log"] * len(logs)
    arms = policies.arm_index if policies else NameIndex([])
    arms_are_policies = policies is None and given is None
    stand_in = columns[0] if columns else None
    sources = [
        open_log(log, label, options, arms, notices, arm_stand_in=stand_in, alone=arms_are_policies)
        for log, label in zip(logs, labels, strict=True)
    ]
    sources = [source.reserving(features, columns) for source in sources]
    row_features = read_features(sources, features) if features and sources else None
    if arms_are_policies:
        policies = one_for_each_arm(distinct_names(sources, "arm"), sources[0].table, notices)
    elif policies is None and is_models(given):
        policies, by_row = _from_models(given, contexts, sources, features, notices)
    elif policies is None:
        policies = read_indexed_policies(given, sources, contexts, title, notices)
    assert policies
    if notices.about(Topic.COLUMN_ORDER) and not any(map(_has_arms_as_text, sources)):
        notices.withdraw(Topic.COLUMN_ORDER)
    has_contexts = contexts or extras.context_column or extras.choose_contexts
    if not has_contexts and not any(source.table.find(title) for source in sources):
        policies = contexts_as_names(policies, notices)
    has_column = all(source.table.find(title) is not None for source in sources)
    by_row |= policies.numbered and not has_column and not extras.context_column
    if not by_row and (policies.contexts is not None or contexts or extras.context_column):
        fix = "Name the column of each row's context with --context-column."
        sources = [s.with_role("context", s.table.require(title, fix)) for s in sources]
    if contexts:
        policies, contexts = align(policies, contexts, notices)
    elif policies.contexts is None and extras.context_column and sources:
        policies = policies.repeated_over(pl.Series(distinct_names(sources, "context")))
    if model is not None and sources:
        model = ordered_predictions(model, sources, policies, contexts, notices)
    picks_arms = is_models(given) or isinstance(policies.table, Picks)
    return Inputs(
        policies=policies,
        sources=sources,
        contexts=contexts,
        row_features=row_features,
        policy_columns=PolicyColumns(sources, columns) if columns else None,
        reward_model=model,
        by_row=by_row and policies.table.shape[1] > 1,
        open_arms=not (columns or arms_are_policies) and picks_arms,
        arms_are_policies=arms_are_policies,
    )


def _titles(name: str, given: Any) -> list[str]:
    titles = [] if given is None else [given] if isinstance(given, str) else given
    if not hasattr(titles, "__iter__") or not all(isinstance(title, str) for title in titles):
        raise InputError(
            f"{name} must be titles of the log's columns. Give a list of them, as text."
        )
    titles = list(titles)
    if twice := [title for title in titles if titles.count(title) > 1]:
        raise InputError(f"{name} has {twice[0]!r} twice. Give it once.")
    return titles


def _has_arms_as_text(source: LogSource) -> bool:
    column = source.columns["arm"]
    return is_text(source.table.sample([column], rows=1)[column].dtype)


def _from_models(
    models: Any,
    contexts: Contexts | None,
    sources: list[LogSource],
    features: list[str],
    notices: Notices,
) -> tuple[Policies, bool]:
    """The policies, and whether they have a context for each row of the logs."""
    if features and sources and contexts is None:
        rows = given_features(sources, features)
        return policies_from_models(models, rows, numbered(len(rows)), notices), True
    if contexts is None or contexts.given_rows is None:
        raise InputError(
            "Models need features. Give either contexts=, a table with a row of features per "
            "context, or features=, the titles of the log's columns that hold them."
        )
    return policies_from_models(models, contexts.given_rows(), contexts.names, notices), False
