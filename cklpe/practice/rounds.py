"""One turn of the loop: judge the batches so far, and plan the next unless that settles it."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.method.design import certifying
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.stopping import standing
from cklpe.notices import Notices
from cklpe.practice.analysis import Analysis, analyse
from cklpe.practice.arguments import as_range, check_between, whole_number
from cklpe.practice.context_plan_making import further_plan_in_contexts
from cklpe.practice.plan_making import first_plan, plan_of_behavior
from cklpe.practice.plan_request import Request
from cklpe.practice.reading import check_logs, read_data
from cklpe.practice.select import Selection, selection_of
from cklpe.practice.setting import ContextOptions, Setting, read_setting
from cklpe.tables.batch_folders import BatchFolder
from cklpe.tables.contexts import Contexts
from cklpe.tables.log.roles import LogOptions, open_log
from cklpe.tables.plans import Plan


@dataclass(frozen=True)
class Goal:
    epsilon: float
    delta: float = 0.05
    batch: int | None = None  # None lets batches grow
    budget: int | None = None
    seed: int = 0
    minimize: bool | None = None
    choose_contexts: bool | None = None
    reward_range: Any = None
    blank_reward: str | None = None

    def checked(self) -> "Goal":
        check_between("epsilon", self.epsilon, 0)
        check_between("delta", self.delta, 0, 0.5)
        if self.reward_range is not None:
            as_range(self.reward_range)
        check_logs([], LogOptions(minimize=self.minimize, blank_reward=self.blank_reward))
        sizes = {
            name: whole_number(name, size, 1)
            for name in ("batch", "budget")
            if (size := getattr(self, name)) is not None
        }
        return replace(self, seed=whole_number("seed", self.seed, 0), **sizes)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Look:
    selection: Selection
    analysis: Analysis
    setting: Setting

    @property
    def settled(self) -> bool:
        """Whether more samples are of no use: done, or only a doubt is in the way."""
        return self.selection.samples_to_go == 0


class Rounds:
    def __init__(self, policies: Any, contexts: Any, goal: Goal) -> None:
        self.goal, self.notices = goal.checked(), Notices()
        self._setting = read_setting(
            policies, [], LogOptions(), ContextOptions(contexts), self.notices
        )
        self._in_contexts = self._setting.policies.table.shape[1] > 1
        if goal.choose_contexts and not self._in_contexts:
            raise InputError(
                "--choose-contexts needs policies that depend on the context. Leave it out."
            )

    def resume(self, folder: BatchFolder) -> None:
        """Takes over what earlier runs in `folder` were told, unless it is overruled."""
        stored, goal, fingerprint = folder.settings(), self.goal, self._fingerprint()
        if goal.minimize is not None and stored.get("minimize", goal.minimize) != goal.minimize:
            self.notices.note(
                "The direction of the rewards has changed. The samples so far still count."
            )
        if stored.get("policies", fingerprint) != fingerprint:
            self.notices.note(
                "The policies have changed since the first batch. The samples so far still count, "
                "but the guarantee needs policies that were not tuned to those samples."
            )
        if stored.get("contexts") and not self._setting.contexts:
            raise InputError(
                "These batches were planned with a table of contexts. Give --contexts again."
            )
        lasting = ("minimize", "choose_contexts", "blank_reward")
        told: dict[str, Any] = {
            name: stored.get(name) if getattr(goal, name) is None else getattr(goal, name)
            for name in lasting
        }
        self.goal = replace(goal, **told).checked()
        folder.remember(
            told
            | {
                "minimize": bool(told["minimize"]),
                "contexts": bool(self._setting.contexts),
                "policies": stored.get("policies", fingerprint),
            }
        )

    def _fingerprint(self) -> str:
        policies = self._setting.policies
        (values, *_) = vars(policies.table).values()
        digest = hashlib.sha256(repr((policies.names, policies.arms)).encode())
        digest.update(np.ascontiguousarray(values, dtype=np.float32).data)
        return digest.hexdigest()

    def _with_shares(self, setting: Setting) -> Setting:
        """Where we pick the contexts, there is no traffic to stand in for missing shares."""
        names = setting.policies.contexts
        if names is None or setting.shares is not None or not self.goal.choose_contexts:
            return setting
        features = setting.contexts.features if setting.contexts else None
        return replace(
            setting, contexts=Contexts(names, np.full(len(names), 1 / len(names)), features)
        )

    def look(self, logs: list[Any], plans: list[Plan]) -> Look:
        goal, notices = self.goal, Notices(self.notices)
        options = LogOptions(minimize=bool(goal.minimize), blank_reward=goal.blank_reward)
        policies = self._setting.policies
        if extra := [
            arm
            for arm in dict.fromkeys(a for plan in plans for a in plan.arms)
            if policies.arm_index.find(arm) is None
        ]:
            policies = policies.with_arms(extra)  # the policies have changed
        sources = [
            open_log(log, "the batches", options, policies.arm_index, notices) for log in logs
        ]
        for source, plan in zip(sources, plans, strict=False):
            source.followed = plan.behavior_names[0]  # for a file that has lost that column
        for source in sources if self._in_contexts else ():
            source.columns["context"] = source.table.require(
                "context", "Keep the schedule's columns."
            )
        setting = self._with_shares(replace(self._setting, policies=policies, sources=sources))
        data, setting = read_data(setting, plans, options, notices)
        looking = Looking(anytime=True, epsilon=goal.epsilon, reward_range=goal.reward_range)
        analysis = analyse(
            data,
            setting,
            plans,
            notices,
            looking,
            estimator="dr" if self._in_contexts else "arm_means",
        )
        selection = selection_of(analysis, notices, 1 - goal.delta)
        return Look(selection, analysis, setting)

    def plan(self, look: Look | None, plans: list[Plan]) -> Plan:
        """The batch after `plans`, on which `look` was taken."""
        goal, notices = self.goal, Notices(self.notices)
        spent = look.selection.samples if look else 0

        def request(size: int) -> Request:
            size = min(goal.batch or size, (goal.budget or math.inf) - spent)  # type: ignore[assignment]
            seed = int(np.random.default_rng([goal.seed, len(plans)]).integers(2**63))
            return Request(
                "adaptive", size, goal.epsilon, goal.delta, seed, bool(goal.choose_contexts)
            )

        if look is None and self._in_contexts:
            return first_plan(
                self._with_shares(self._setting),
                request(certifying.FIRST_BATCH_IN_CONTEXTS),
                notices,
            )
        if look is None:
            policies = self._setting.policies
            size, behavior = certifying.opening(policies.table.dense()[:, 0])
            return plan_of_behavior(policies, behavior, request(size), notices)
        analysis, data = look.analysis, look.analysis.data
        if analysis.in_contexts:
            size = certifying.batch_size(spent, look.selection.samples_to_go or 0)
            return further_plan_in_contexts(
                look.setting, *analysis.in_contexts, request(size), notices, earlier=plans
            )
        found = standing(
            analysis.estimates, int(np.nanargmax(analysis.merits)), goal.epsilon, goal.delta
        )
        missing = certifying.missing_counts(data.matrix, data.whole, found)
        behavior = certifying.next_behavior_toward(data.matrix, missing)
        return plan_of_behavior(
            data.policies, behavior, request(certifying.batch_size(spent, missing.sum())), notices
        )
