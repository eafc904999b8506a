"""From the logs that a user gives to checked data: open, interpret, read, combine."""

from collections import Counter
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.sources import as_path
from cklpe.notices import Notices
from cklpe.practice.arguments import check_choice
from cklpe.practice.checks.columns import check_columns
from cklpe.practice.checks.direction import lower_is_better
from cklpe.practice.checks.rewards import check_blanks
from cklpe.practice.logged import LoggedData, combine
from cklpe.practice.setting import Setting
from cklpe.tables.log.names import UnknownArmError
from cklpe.tables.log.reduce import Log, read_log
from cklpe.tables.log.roles import OPTIONAL_ROLES, LogOptions
from cklpe.tables.log.rows import Reading
from cklpe.tables.plans import Plan

BLANK_REWARDS = ("skip", "zero")
_LEAST_ROWS_OF_A_COPY = 100  # shorter logs of clicks may agree by chance


def read_data(
    setting: Setting,
    plans: list[Plan],
    options: LogOptions,
    notices: Notices,
    *,
    keep_rows: bool = False,
) -> tuple[LoggedData, Setting]:
    """The setting comes back with any arms that only the logs have."""
    sources = setting.sources
    if setting.policies.contexts is None and any(plan.in_contexts for plan in plans):
        raise InputError(
            "The plan depends on the context, but these policies do not. Give the policies that it "
            "was made for, or leave out --plan."
        )
    check_columns(sources, options, notices)
    minimize = lower_is_better(sources, notices) if options.minimize is None else options.minimize
    placed = setting.row_features, setting.policy_columns, setting.reward_model
    reading = Reading(
        minimize=minimize,
        blank_is_zero=options.blank_reward == "zero",
        planned=bool(plans),
        keep_rows=keep_rows
        or setting.has_contexts
        or any(plan.in_contexts for plan in plans)
        or any("unit" in s.columns for s in sources),
        keep_places=setting.by_row or any(part is not None for part in placed),
        any_arm=setting.policy_columns is not None,
    )
    try:
        logs = [read_log(source, setting.policies, notices, reading) for source in sources]
    except UnknownArmError:
        if not setting.open_arms:
            raise
        setting = setting.with_logged_arms(notices)
        logs = [read_log(source, setting.policies, notices, reading) for source in sources]
    for doubt in (doubt for log in logs for doubt in log.doubts):
        notices.doubt(doubt)
    data = combine(
        logs,
        [plan for plan in plans if not plan.in_contexts],
        setting.policies,
        notices,
        minimize=minimize,
    )
    if options.blank_reward is None:
        check_blanks(data, notices)
    _check_copies(logs, notices)
    return data, setting


def check_logs(given: list[Any], options: LogOptions) -> None:
    paths = Counter(path.resolve() for source in given if (path := as_path(source)))
    for path in (path for path, times in paths.items() if times > 1):
        raise InputError(f"{path} is given twice, so its rows would count double. Give it once.")
    for role in ("arm", "reward", *OPTIONAL_ROLES):
        title = getattr(options, role)
        if not isinstance(title, str) and (title is not None or role not in OPTIONAL_ROLES):
            raise InputError(f"{role}_column is {title!r}. Give the column's title, as text.")
    if not isinstance(options.minimize, bool | np.bool_ | None):
        raise InputError(f"minimize is {options.minimize!r}. Give True or False.")
    if options.blank_reward is not None:
        check_choice("blank_reward", options.blank_reward, BLANK_REWARDS)


def _check_copies(logs: list[Log], notices: Notices) -> None:
    seen: dict[bytes, str] = {}
    for log in (log for log in logs if log.evidence.size >= _LEAST_ROWS_OF_A_COPY):
        content = np.hstack([log.first_rows, *vars(log.evidence.plain).values()]).tobytes()
        if content in seen and log.evidence.plain.scatter.any():
            notices.doubt(
                f"{log.source.table.name} seems to hold the same rows as {seen[content]}, so they "
                "counted double. Give one of the two."
            )
        seen[content] = log.source.table.name
