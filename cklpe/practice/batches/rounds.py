"""The loop on a user's own inputs: batches are plans, and each look is a checked selection."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.method import loop
from cklpe.method.analysis import Guarantee
from cklpe.method.data import Data
from cklpe.method.design.aiming import Batch
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.infer.stopping import standing
from cklpe.method.loop import Goal, Look
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.practice.analysis import analyse_logs
from cklpe.practice.arguments import as_range, check_between, whole_number
from cklpe.practice.batches.repeats import check_repeats
from cklpe.practice.inputs import ContextOptions, Inputs, read_inputs
from cklpe.practice.plans.making import PlanRequest, plan_of_batch
from cklpe.practice.preparing import features_of
from cklpe.practice.reading import check_logs, read_logs
from cklpe.practice.selection import Selection, selection_of
from cklpe.tables.contexts import Contexts
from cklpe.tables.log.roles import LogOptions, open_log
from cklpe.tables.plans.batch_folders import BatchFolder, Stored
from cklpe.tables.plans.plan import Plan

_REMEMBERED = ("minimize", "choose_contexts", "blank_reward")


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    """Those of `find_best` and `cklpe next`. None leaves a matter to the folder, or the default."""

    epsilon: float
    delta: float = 0.05
    batch: int | None = None
    budget: int | None = None
    seed: int = 0
    minimize: bool | None = None
    choose_contexts: bool | None = None
    reward_range: Any = None
    blank_reward: str | None = None

    def checked(self) -> "LoopOptions":
        check_between("epsilon", self.epsilon, 0)
        check_between("delta", self.delta, 0, 0.5)
        check_logs([], LogOptions(minimize=self.minimize, blank_reward=self.blank_reward))
        return replace(
            self,
            batch=None if self.batch is None else whole_number("batch", self.batch, 1),
            budget=None if self.budget is None else whole_number("budget", self.budget, 1),
            seed=whole_number("seed", self.seed, 0),
            reward_range=None if self.reward_range is None else as_range(self.reward_range),
        )


@dataclass(frozen=True)
class Review:
    """A look at all the batches, with every check on their logs."""

    selection: Selection
    look: Look

    @property
    def settled(self) -> bool:
        """Whether more samples are of no use: done, or only a doubt is in the way."""
        return self.selection.samples_to_go == 0


class Rounds:
    def __init__(self, policies: Any, contexts: Any, options: LoopOptions) -> None:
        self.options = options.checked()
        self.notices = Notices()
        extras = ContextOptions(contexts, choose_contexts=bool(options.choose_contexts))
        self._given = read_inputs(policies, [], LogOptions(), extras, self.notices)
        self._given.check_choosing(options.choose_contexts)
        self._policies = self._given.policies  # with any arms that only earlier batches have

    @property
    def goal(self) -> Goal:
        options = self.options
        limits = options.reward_range
        return Goal(
            epsilon=options.epsilon,
            delta=options.delta,
            estimator=ESTIMATORS[self._given.pooling_estimator],
            reward_range=(-limits[1], -limits[0]) if limits and options.minimize else limits,
            choose_contexts=bool(options.choose_contexts),
            batch=options.batch,
            budget=options.budget or math.inf,
        )

    def open(self, folder: BatchFolder) -> Stored:
        """The batches in `folder`, whose rows each count once."""
        self.resume(folder)
        stored = folder.read(self.notices)
        check_repeats(stored.sheets, stored.plans, self.notices)
        return stored

    def resume(self, folder: BatchFolder) -> None:
        """Takes over what earlier runs in `folder` were told, unless it is overruled."""
        stored = folder.settings()
        minimize = self.options.minimize
        fingerprint = self._fingerprint()
        if minimize is not None and stored.get("minimize", minimize) != minimize:
            self.notices.note(
                "The direction of the rewards has changed. The samples so far still count."
            )
        if stored.get("policies", fingerprint) != fingerprint:
            self.notices.note(
                "The policies have changed since the first batch. The samples so far still count, "
                "but the guarantee needs policies that were not tuned to those samples."
            )
        if stored.get("contexts") and not self._given.contexts:
            raise InputError(
                "These batches were planned with a table of contexts. Give --contexts again."
            )
        told = {name: getattr(self.options, name) for name in _REMEMBERED}
        told = {name: stored.get(name) if value is None else value for name, value in told.items()}
        self.options = replace(self.options, **told).checked()
        told["minimize"] = bool(told["minimize"])
        told["contexts"] = bool(self._given.contexts)
        told["policies"] = stored.get("policies", fingerprint)
        folder.remember(told)

    def without_samples(self) -> Data:
        inputs = self._inputs()
        return Data(
            inputs.policies.table,
            loop.no_samples(),
            shares=inputs.shares,
            features=features_of(inputs, Notices()),
        )

    def review(self, logs: list[Any], plans: list[Plan]) -> Review:
        """Each of `logs` followed the plan at its place, unless it names its behavior policies."""
        notices = Notices(self.notices)
        options = self.options
        planned_arms = dict.fromkeys(arm for plan in plans for arm in plan.arms)
        index = self._given.policies.arm_index
        extra = [arm for arm in planned_arms if index.find(arm) is None]
        self._policies = self._given.policies.with_arms(extra)

        reading = LogOptions(minimize=bool(options.minimize), blank_reward=options.blank_reward)
        sources = []
        for log, plan in zip(logs, plans, strict=False):
            source = open_log(log, "the batches", reading, self._policies.arm_index, notices)
            if self._given.in_contexts:
                column = source.table.require("context", "Keep the schedule's columns.")
                source = source.with_role("context", column)
            sources.append(replace(source, followed=plan.behavior_names[0]))
        inputs = replace(self._inputs(), sources=sources)
        estimator = inputs.pooling_estimator
        limits = options.reward_range
        logged = read_logs(
            inputs, plans, reading, notices, estimator=estimator, reward_range=limits
        )
        self._policies = logged.policies

        guarantee = Guarantee(anytime=True, epsilon=options.epsilon, reward_range=limits)
        analysis = analyse_logs(logged, guarantee, notices, estimator=estimator)
        leader = int(np.nanargmax(analysis.merits))
        found = standing(analysis.estimates, leader, options.epsilon, options.delta)
        selection = selection_of(analysis, notices, 1 - options.delta)
        return Review(selection, Look(analysis.data, analysis.estimates, found))

    def plan(self, batch: Batch, earlier: int) -> Plan:
        """Of the batch that follows that many `earlier` ones."""
        options = self.options
        request = PlanRequest(
            name="adaptive",
            budget=batch.size,
            epsilon=options.epsilon,
            delta=options.delta,
            seed=int(np.random.default_rng([options.seed, earlier]).integers(2**63)),
            choose_contexts=bool(options.choose_contexts),
            number=earlier + 1,
        )
        return plan_of_batch(self._inputs(), batch, request, Notices(self.notices))

    def _inputs(self) -> Inputs:
        inputs = replace(self._given, policies=self._policies)
        names = inputs.policies.contexts
        if names is None or inputs.shares is not None or not self.options.choose_contexts:
            return inputs
        # Where we pick the contexts, there is no traffic to stand in for missing shares.
        features = inputs.contexts.features if inputs.contexts else None
        shares = np.full(len(names), 1 / len(names))
        return replace(inputs, contexts=Contexts(names, shares, features))

    def _fingerprint(self) -> str:
        policies = self._given.policies
        values = (
            policies.table.picks if isinstance(policies.table, Picks) else policies.table.values
        )
        digest = hashlib.sha256(repr((policies.names, policies.arms)).encode())
        digest.update(np.ascontiguousarray(values, dtype=np.float32).data)
        return digest.hexdigest()
