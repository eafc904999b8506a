"""Checking a log against the plans that it is said to have followed."""

import numpy as np
from numpy.typing import NDArray

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, fold
from cklpe.method.arrays import Floats
from cklpe.tables.log.reduce import Log
from cklpe.tables.plans import Plan

_FIX = "Give the plan that this log followed, or leave out --plan."


def planned_behaviors(plans: list[Plan], arms: list[str]) -> dict[str, Floats]:
    """The plans' behavior policies on `arms`, by their folded names."""
    behaviors: dict[str, Floats] = {}
    for plan in plans:
        index = NameIndex(plan.arms)
        places = [index.find(arm) for arm in arms]
        if all(place is None for place in places):
            raise InputError(
                "The plan shares no arm with the policies. Give the plan made for them."
            )
        padded = np.column_stack([plan.behaviors, np.zeros(len(plan.behaviors))])
        aligned = padded[:, [-1 if place is None else place for place in places]]
        behaviors |= dict(zip(map(fold, plan.behavior_names), aligned, strict=True))
    return behaviors


def behavior_names(log: Log, behaviors: dict[str, Floats]) -> list[str | None]:
    """Each group's behavior policy, folded. A log that names none followed the only planned one."""
    named = "behavior" in log.source.columns
    known = log.source.followed and fold(log.source.followed)
    names = [fold(name) if name and named else known for name in log.strata]
    if not behaviors or any(names):
        return names
    if len(behaviors) > 1:
        raise InputError(
            f"{log.source.table.name} has no column `behavior`, which is needed with several "
            "behavior policies. Keep that column of schedule.csv, or leave out --plan."
        )
    return [next(iter(behaviors))] * len(names)


def agrees(logged: Floats, planned: Floats) -> NDArray[np.bool_]:
    """Allows for single precision, and for printing with two decimals or more."""
    close = np.isclose(logged, planned, rtol=1e-3, atol=0)
    for digits in range(2, 9):
        printed = np.isclose(logged, logged.round(digits), rtol=1e-6, atol=1e-50)
        close |= printed & (np.abs(logged - planned) <= 0.5001 * 10.0**-digits)
    return close


def planned_propensities(
    log: Log, names: list[str | None], behaviors: dict[str, Floats], arms: list[str]
) -> Floats:
    """Each group's propensity under its plan; NaN for rows from outside the plans."""
    played, source = log.evidence.arms, log.source
    planned = np.array(
        [
            behaviors[n][arm] if n in behaviors else np.nan
            for n, arm in zip(names, played, strict=True)
        ]
    )
    filled = log.evidence.samples > 0
    for group in np.flatnonzero((planned == 0) & filled):
        problem = f"the plan never plays {arms[played[group]]!r}. Check the plan."
        raise source.error(log.first_rows[group], "arm", problem)
    for group in np.flatnonzero(np.isnan(planned) & (log.least_propensity < 1e-100)):
        row = log.row_of("propensity", 0.0, log.first_rows[group])
        raise source.error(row, "propensity", "found 0, but a propensity is above 0. Correct it.")
    for logged in (log.least_propensity, log.most_propensity) if behaviors else ():
        for group in np.flatnonzero(~agrees(logged, planned) & ~np.isnan(planned + logged)):
            value = logged[group].round(50)
            raise source.error(
                log.row_of("propensity", value, log.first_rows[group]),
                "propensity",
                f"{value:.6g} is at odds with the plan, which plays {arms[played[group]]!r} with "
                f"probability {planned[group]:.6g}. {_FIX}",
            )
    return planned


def unplanned_error(log: Log) -> InputError:
    problem = f"{log.strata[0]!r} is not a behavior policy of the plan. {_FIX}"
    return log.source.error(log.first_rows[0], "behavior", problem)
