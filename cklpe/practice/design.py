"""`design`: from policies to a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from cklpe.errors import InputError
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.one_shot import DESIGNS
from cklpe.method.inference.in_contexts import score
from cklpe.method.inference.looking import Looking
from cklpe.notices import Notices
from cklpe.practice.arguments import (
    Plans,
    Source,
    as_list,
    as_logs,
    check_between,
    check_choice,
    whole_number,
)
from cklpe.practice.context_plan_making import further_plan_in_contexts
from cklpe.practice.context_weighting import context_log
from cklpe.practice.plan_making import first_plan, further_plan
from cklpe.practice.plan_request import Request
from cklpe.practice.reading import check_logs, read_data
from cklpe.practice.setting import ContextOptions, read_setting
from cklpe.tables.log.roles import LogOptions
from cklpe.tables.plans import Plan, read_plan

DESIGN_NAMES = (*DESIGNS, "adaptive")


def design(
    policies: Source,
    *,
    budget: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    design: str | None = None,
    clusters: int | Literal["auto"] = 1,
    clustering: str = "hellinger_kmeans",
    allocation: str = "equal",
    uniform_share: float | None = None,
    contexts: Source | None = None,
    choose_contexts: bool = False,
    log: Source | list[Source] | None = None,
    plan: Plans = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    propensity_column: str | None = None,
    context_column: str | None = None,
    features: Sequence[str] | None = None,
    count_column: str | None = None,
    trials_column: str | None = None,
    weight_column: str | None = None,
    unit_column: str | None = None,
    minimize: bool | None = None,
    blank_reward: Literal["skip", "zero"] | None = None,
    noise_sd: float | None = None,
    seed: int = 0,
) -> Plan:
    """Plan what to collect in order to find the best of `policies`.

    Args:
        policies: A path, a frame, an (N, K) or (N, X, K) array, or a dict of models.
        budget: Samples to collect. Without it, enough for `epsilon` and `delta`.
        epsilon: Regret that does not matter, in the units of the rewards.
        delta: The accepted chance of a larger regret.
        design: By default `minimax`, `disagreement` with contexts, or `adaptive` with a `log`.
        clusters: Behavior policies to use; `auto` minimises M·σ_c².
        uniform_share: λ of the `safe` design.
        contexts: The table of `context`, maybe `share`, and features.
        choose_contexts: Whether the plan may pick the contexts too, as with items to label.
        log: The data so far, one log or a list, for which to plan the next batch. The options
            that say what its rows mean are those of `select`.
        plan: With contexts, the plans that `log` followed. The batch makes up for what they lacked.
        noise_sd: A reward's standard deviation around its arm's mean: by default the log's, else
            1. It scales the stated accuracy and never changes a behavior policy.
        seed: Of the clustering and the schedule.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    logs, seed = as_logs(log), whole_number("seed", seed, 0)
    name = design or ("adaptive" if logs else "minimax")
    check_choice("design", name, DESIGN_NAMES)
    check_choice("clustering", clustering, CLUSTERINGS)
    check_choice("allocation", allocation, ALLOCATIONS)
    check_between("delta", delta, 0, 1)
    for label, value in (("epsilon", epsilon), ("noise_sd", noise_sd)):
        if value is not None:
            check_between(label, value, 0)
    budget = None if budget is None else whole_number("budget", budget, 1)
    clusters = clusters if clusters == "auto" else whole_number("clusters", clusters, 1)
    _check_combination(name, budget, epsilon, clusters, uniform_share, has_log=bool(logs))

    notices = Notices()
    options = LogOptions(
        arm_column,
        reward_column,
        propensity_column,
        count_column,
        trials_column,
        weight_column,
        unit_column,
        minimize,
        blank_reward,
    )
    check_logs(logs, options)
    setting = read_setting(
        policies, logs, options, ContextOptions(contexts, context_column, features), notices
    )
    in_contexts = setting.policies.table.shape[1] > 1
    if choose_contexts and not in_contexts:
        raise InputError(
            "--choose-contexts needs policies that depend on the context. Leave it out."
        )
    request = Request(
        name,
        budget,
        epsilon,
        delta,
        seed,
        choose_contexts,
        noise_sd,
        clusters,
        clustering,
        allocation,
        uniform_share,
    )
    if not logs:
        request = replace(request, name="disagreement") if in_contexts and not design else request
        return first_plan(setting, request, notices)
    plans = [given if isinstance(given, Plan) else read_plan(given) for given in as_list(plan)]
    if not in_contexts:  # where the aim comes from each arm's mean
        for source in setting.sources:
            source.columns.pop("propensity", None)
        data, setting = read_data(setting, [], replace(options, propensity=""), notices)
        return further_plan(setting.policies, data.whole.arm_data, request, notices)
    data, setting = read_data(setting, plans, options, notices, keep_rows=True)
    rows = context_log(data, setting, plans, "dr", notices, Looking())
    return further_plan_in_contexts(
        setting, rows, score(rows, "dr"), request, notices, earlier=plans
    )


def _check_combination(
    name: str,
    budget: int | None,
    epsilon: float | None,
    clusters: int | str,
    uniform_share: float | None,
    *,
    has_log: bool,
) -> None:
    if has_log and name != "adaptive":
        raise InputError(f"The {name} design does not use a log. Leave out one of the two.")
    if name == "adaptive" and clusters != 1:
        raise InputError("The adaptive design uses no clusters. Leave out --clusters.")
    if name == "adaptive" and budget is None:
        raise InputError("An adaptive batch needs its size. Give --budget.")
    if budget is None and epsilon is None:
        raise InputError("Give --budget, or --epsilon to learn how many samples are needed.")
    if name != "adaptive" and budget is not None and epsilon is not None:
        raise InputError("--budget and --epsilon each decide the other. Give one of them.")
    if uniform_share is not None:
        check_between("uniform_share", uniform_share, 0, 1)
        if name != "safe":
            raise InputError("--uniform-share is λ of the safe design. Add --design safe.")
