"""`design`: from policies to a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from cklpe.errors import InputError
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.scores import Scores
from cklpe.notices import Notices
from cklpe.practice.arguments import (
    DESIGN_NAMES,
    Plans,
    Source,
    as_logs,
    as_plans,
    check_between,
    check_choice,
    whole_number,
)
from cklpe.practice.checks.shares import check_shares
from cklpe.practice.inputs import ContextOptions, read_inputs
from cklpe.practice.plans.making import PlanRequest, first_plan, further_plan
from cklpe.practice.preparing import prepare
from cklpe.practice.reading import check_journals, check_logs, read_logs
from cklpe.tables.log.roles import LogOptions
from cklpe.tables.plans.plan import Plan
from cklpe.tables.shares import unused_shares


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

    Example:
        >>> import cklpe
        >>> policies = {"policy": ["old", "new"], "mail": [1.0, 0.2], "call": [0.0, 0.8]}
        >>> cklpe.design(policies, epsilon=0.1).budget
        702
    """
    logs = as_logs(log)
    check_between("delta", delta, 0, 1)
    for label, value in (("epsilon", epsilon), ("noise_sd", noise_sd)):
        if value is not None:
            check_between(label, value, 0)
    request = PlanRequest(
        name=design or ("adaptive" if logs else "minimax"),
        budget=None if budget is None else whole_number("budget", budget, 1),
        epsilon=epsilon,
        delta=delta,
        seed=whole_number("seed", seed, 0),
        choose_contexts=choose_contexts,
        noise_sd=noise_sd,
        clusters=clusters if clusters == "auto" else whole_number("clusters", clusters, 1),
        clustering=clustering,
        allocation=allocation,
        uniform_share=uniform_share,
    )
    _check_request(request, has_log=bool(logs))
    options = LogOptions(
        arm=arm_column,
        reward=reward_column,
        propensity=propensity_column,
        count=count_column,
        trials=trials_column,
        weight=weight_column,
        unit=unit_column,
        minimize=minimize,
        blank_reward=blank_reward,
    )
    check_logs(logs, options)

    notices = Notices()
    extras = ContextOptions(contexts, context_column, features, choose_contexts=choose_contexts)
    inputs = read_inputs(policies, logs, options, extras, notices)
    inputs.check_choosing(choose_contexts)
    for cells in inputs.share_lookalikes():
        notices.warn(unused_shares(cells.name))
    if not logs:
        return first_plan(inputs, replace(request, name=design or inputs.default_design), notices)
    check_journals(logs, notices)
    plans = as_plans(plan)
    estimator = inputs.pooling_estimator
    if estimator == "arm_means":  # which needs no propensities, so none can be at fault
        plans = []
        options = replace(options, propensity="")
        inputs = replace(
            inputs, sources=[source.without("propensity") for source in inputs.sources]
        )
    logged = read_logs(inputs, plans, options, notices, estimator=estimator)
    data = prepare(logged, estimator, Notices() if estimator == "arm_means" else notices)
    scores = Scores(data, ESTIMATORS[estimator])
    check_shares(scores, notices)
    return further_plan(logged.inputs, scores, request, notices)


def _check_request(request: PlanRequest, *, has_log: bool) -> None:
    check_choice("design", request.name, DESIGN_NAMES)
    check_choice("clustering", request.clustering, CLUSTERINGS)
    check_choice("allocation", request.allocation, ALLOCATIONS)
    if has_log and request.name != "adaptive":
        raise InputError(f"The {request.name} design does not use a log. Leave out one of the two.")
    if request.name == "adaptive" and request.clusters != 1:
        raise InputError("The adaptive design uses no clusters. Leave out --clusters.")
    if request.name == "adaptive" and request.budget is None:
        raise InputError("An adaptive batch needs its size. Give --budget.")
    if request.budget is None and request.epsilon is None:
        raise InputError("Give --budget, or --epsilon to learn how many samples are needed.")
    if request.name != "adaptive" and request.budget is not None and request.epsilon is not None:
        raise InputError("--budget and --epsilon each decide the other. Give one of them.")
    if request.uniform_share is not None:
        check_between("uniform_share", request.uniform_share, 0, 1)
        if request.name != "safe":
            raise InputError("--uniform-share is λ of the safe design. Add --design safe.")
