"""`select`: from logs to the winner, and how sure that is."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from cklpe.errors import InputError, suggest
from cklpe.files.names import NameIndex
from cklpe.method.analysis import Guarantee
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.notices import Notices
from cklpe.practice.analysis import analyse_logs
from cklpe.practice.arguments import (
    Plans,
    Source,
    as_logs,
    as_plans,
    as_range,
    check_between,
    check_choice,
)
from cklpe.practice.inputs import ContextOptions, read_inputs
from cklpe.practice.reading import check_journals, check_logs, read_logs
from cklpe.practice.selection import Selection, selection_of
from cklpe.tables.log.roles import LogOptions, is_log_file

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


def select(
    policies: Source | None = None,
    log: Source | list[Source] | None = None,
    *,
    plan: Plans = None,
    estimator: str | None = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    anytime: bool = False,
    epsilon: float | None = None,
    baseline: str | int | None = None,
    minimize: bool | None = None,
    blank_reward: Literal["skip", "zero"] | None = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    propensity_column: str | None = None,
    count_column: str | None = None,
    trials_column: str | None = None,
    weight_column: str | None = None,
    unit_column: str | None = None,
    context_column: str | None = None,
    contexts: Source | None = None,
    features: Sequence[str] | None = None,
    policy_columns: Sequence[str] | None = None,
    reward_model: "BaseEstimator | np.ndarray | None" = None,
    threshold: float | None = None,
    randomized: bool = False,
) -> Selection:
    """Rank `policies` on the data in `log`. Given a log alone, it ranks the log's arms.

    An option that says what a row means is left to the checks by default. A column's title may
    be "", which says that the log has no such column.

    Args:
        policies: A path, a frame of polars, pandas or Arrow, an (N, K) or (N, X, K) array, a dict
            of fitted models or functions of the features, or obp's `action_dist`. Models and
            functions get the rows as they were given, and answers with an index are matched by it.
        log: A path, a frame, a dict of columns, a list of records, or an array with the columns
            arm, reward and maybe propensity; or a list of these; or obp's `bandit_feedback`.
        plan: The `Plan` that the log followed, or its folder; or a list of these.
        estimator: By default `arm_means`; `snips` if propensities vary within an arm; `dr` with
            contexts and propensities.
        confidence: Of each interval, and of the regret bound.
        reward_range: (lowest, highest) possible reward, for finite-sample intervals.
        anytime: Whether all statements must hold however often one looks.
        epsilon: Regret that does not matter. The result then says whether one is `done`. It implies
            `anytime`.
        baseline: The policy over which each one's lift is given.
        minimize: Whether lower is better. Values keep their sign.
        blank_reward: Whether a row with a blank reward is left out, or counts as 0.
        propensity_column: The probability that the row's arm had of being played.
        count_column: The row stands for that many identical samples.
        trials_column: The reward is the number of successes in that many trials.
        weight_column: The row was kept with chance 1 / weight.
        unit_column: Rows that share it, such as a user's, are not independent.
        context_column: The row's context; by default `context`.
        contexts: The table of `context`, maybe `share`, and features.
        features: Columns of the log that were known before the arm was chosen. They serve the
            reward model, policies that are models, and estimates of missing propensities.
        policy_columns: In place of `policies`: each is a policy's probability of the logged arm.
        reward_model: A scikit-learn regressor, of which copies are cross-fitted; or predictions
            that were not fitted to this log, with a row per log row or context and a column per
            arm. A frame's columns are matched to the arms by name.
        threshold: τ of `switch_dr` or λ of `shrunk_dr`; by default chosen on the data.
        randomized: That chance alone decided the arm, whatever the other columns suggest.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.

    Example:
        >>> import cklpe
        >>> policies = {"policy": ["old", "new"], "mail": [1.0, 0.2], "call": [0.0, 0.8]}
        >>> log = {"arm": ["mail", "call"], "reward": [100, 150], "sent": [1000, 1000]}
        >>> found = cklpe.select(policies, log, trials_column="sent", baseline="old")
        >>> found.verdict
        'new is the best of the 2 policies, at 95% confidence.'
        >>> round(found.policies["lift"][0], 3)
        0.04
    """
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
    check_between("confidence", confidence, 0.5, 1)
    if epsilon is not None:
        check_between("epsilon", epsilon, 0)
    if threshold is not None:
        _check_threshold(threshold, estimator)
    guarantee = Guarantee(
        anytime=bool(anytime or epsilon),
        epsilon=epsilon and float(epsilon),
        reward_range=None if reward_range is None else as_range(reward_range),
    )
    if log is None and not _are_probabilities(policies):  # it was given first, in their place
        log = policies
        policies = None
    logs = as_logs(log)
    if not logs:
        raise InputError("No log was given. Give at least one.")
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
        randomized=randomized,
    )
    check_logs(logs, options)

    notices = Notices()
    extras = ContextOptions(contexts, context_column, features, policy_columns, reward_model)
    try:
        inputs = read_inputs(policies, logs, options, extras, notices)
    except InputError:
        if not is_log_file(policies, options):
            raise
        logs = [policies, *logs]  # several files of a plain A/B test
        check_logs(logs, options)
        notices = Notices()
        inputs = read_inputs(None, logs, options, extras, notices)
    check_journals(logs, notices)
    base = None if baseline is None else _find_baseline(str(baseline), inputs.policies.names)
    logged = read_logs(
        inputs,
        as_plans(plan),
        options,
        notices,
        estimator=estimator,
        reward_range=guarantee.reward_range,
    )
    analysis = analyse_logs(logged, guarantee, notices, estimator=estimator, threshold=threshold)
    return selection_of(analysis, notices, confidence, base)


def _are_probabilities(given: object) -> bool:
    """An array of policies with two or three arms has the shape of a log."""
    if not isinstance(given, np.ndarray) or given.dtype.kind != "f" or given.ndim < 2:
        return False
    return np.allclose(given.sum(axis=-1), 1)


def _check_threshold(threshold: float, estimator: str | None) -> None:
    if threshold != math.inf:
        check_between("threshold", threshold, 0)
    if estimator is None or not ESTIMATORS[estimator].has_threshold:
        raise InputError(
            "--threshold is τ of switch_dr or λ of shrunk_dr. Give one of them as --estimator."
        )


def _find_baseline(name: str, names: list[str]) -> int:
    place = NameIndex(names).find(name)
    if place is None:
        raise InputError(
            f"The baseline {name!r} is not one of the policies. {suggest(name, names)}"
        )
    return place
