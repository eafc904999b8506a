"""From the logs that a user gives to checked data: interpret, read, combine."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.sources import as_path
from cklpe.method.estimate.estimators import ESTIMATORS, uses_folds
from cklpe.notices import Notices
from cklpe.practice.arguments import check_choice
from cklpe.practice.checks.columns import check_columns
from cklpe.practice.checks.direction import lower_is_better
from cklpe.practice.checks.lacking import check_lacking
from cklpe.practice.checks.rewards import check_blanks
from cklpe.practice.checks.survey import RowMeaning
from cklpe.practice.inputs import Inputs
from cklpe.practice.logged import Logged, combine
from cklpe.tables.log.names import UnknownArmError
from cklpe.tables.log.reduce import Log, read_log
from cklpe.tables.log.roles import OPTIONAL_ROLES, LogOptions
from cklpe.tables.log.rows import Reading
from cklpe.tables.plans.journal import JOURNAL_FILE
from cklpe.tables.plans.plan import SCHEDULE_FILE, Plan, is_edited

BLANK_REWARDS = ("skip", "zero")
_LEAST_ROWS_OF_A_COPY = 100  # shorter logs of clicks may agree by chance


def read_logs(
    inputs: Inputs,
    plans: list[Plan],
    options: LogOptions,
    notices: Notices,
    *,
    estimator: str | None = None,
    reward_range: tuple[float, float] | None = None,
) -> Logged:
    """The logs of `inputs`, kept as finely as `estimator`, or any default, will need them."""
    minimize = options.minimize
    if minimize is None:
        minimize = lower_is_better(inputs.sources, notices)
    meaning = RowMeaning(
        arms=None if inputs.policy_columns else inputs.policies.arm_index,
        minimize=bool(minimize),
        blank_is_zero=options.blank_reward == "zero",
    )
    checked = check_columns(inputs.sources, options, meaning, notices)
    inputs = replace(inputs, sources=checked.sources)
    finest = ESTIMATORS[estimator or inputs.pooling_estimator]
    by_row = inputs.row_features, inputs.policy_columns, inputs.reward_model
    number_rows = inputs.by_row or any(part is not None for part in by_row)
    has_units = any(source.has_units for source in inputs.sources)
    reading = Reading(
        minimize=minimize,
        blank_is_zero=meaning.blank_is_zero,
        reward_range=reward_range,
        planned=bool(plans),
        any_arm=inputs.policy_columns is not None,
        folds=uses_folds(finest, inputs.policies.table.shape[1]) and not has_units,
        keep_rows=number_rows or has_units or finest.needs_rows,
        number_rows=number_rows,
    )
    try:
        logs = _read_all(inputs, reading, notices)
    except UnknownArmError:
        if not inputs.open_arms:
            raise
        inputs = inputs.with_logged_arms(notices)
        logs = _read_all(inputs, reading, notices)
    logged = combine(logs, plans, inputs, notices, minimize=minimize)
    logged = replace(logged, checked=checked, randomized=options.randomized)
    if options.blank_reward is None:
        check_blanks(logged, notices)
    if options.blank_reward != "skip" and options.unit != "":
        check_lacking(logged, notices)
    _check_copies(logs, notices)
    return logged


def _read_all(inputs: Inputs, reading: Reading, notices: Notices) -> list[Log]:
    logs = []
    samples = 0.0
    for source in inputs.sources:
        logs.append(read_log(source, inputs.policies, notices, reading, before=samples))
        samples += logs[-1].cells.count.sum()
    return logs


def check_logs(given: list[Any], options: LogOptions) -> None:
    paths = Counter(path.resolve() for path in map(as_path, given) if path)
    if twice := [path for path, times in paths.items() if times > 1]:
        raise InputError(
            f"{twice[0]} is given twice, so its rows would count double. Give it once."
        )
    for role in ("arm", "reward", *OPTIONAL_ROLES):
        title = getattr(options, role)
        if not isinstance(title, str) and (title is not None or role not in OPTIONAL_ROLES):
            raise InputError(f"{role}_column is {title!r}. Give the column's title, as text.")
    if not isinstance(options.minimize, bool | np.bool_ | None):
        raise InputError(f"minimize is {options.minimize!r}. Give True or False.")
    if not isinstance(options.randomized, bool | np.bool_):
        raise InputError(f"randomized is {options.randomized!r}. Give True or False.")
    if options.blank_reward is not None:
        check_choice("blank_reward", options.blank_reward, BLANK_REWARDS)


def check_journals(given: list[Any], notices: Notices) -> None:
    for path in filter(None, map(as_path, given)):
        if path.name == SCHEDULE_FILE and path.with_name(JOURNAL_FILE).exists():
            problem = (
                f"{path} lacks any rewards that are still in the {JOURNAL_FILE} beside it. Let "
                "find_best end; if it was killed, call it again or run `cklpe next` on its folder."
            )
            if not is_edited(path.parent):  # or it would be refused as one to be filled in
                raise InputError(problem)
            notices.warn(problem)


def _check_copies(logs: list[Log], notices: Notices) -> None:
    seen: dict[tuple[bytes, float], str] = {}
    for log in logs:
        content = log.digest, log.cells.size
        if content in seen and log.cells.size >= _LEAST_ROWS_OF_A_COPY and _is_noisy(log):
            notices.doubt(
                f"{log.source.table.name} seems to hold the same rows as {seen[content]}, so they "
                "counted double. Give one of the two."
            )
        seen[content] = log.source.table.name


def _is_noisy(log: Log) -> bool:
    return bool(log.cells.merged("arm").plain.scatter.any())
