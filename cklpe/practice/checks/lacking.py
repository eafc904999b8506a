"""Items that were meant to get every arm, but lack one: often the hard ones, on which it failed."""

from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, Ints, numbered_groups, ratio, sum_by
from cklpe.notices import Notices, OtherReading
from cklpe.practice.checks.together import is_grid
from cklpe.practice.checks.units import LEAST_UNITS
from cklpe.practice.logged import Logged


@dataclass(frozen=True)
class _ItemRows:
    """Rows with their items, numbered from 0. Every array is (R,)."""

    title: str
    item: Ints
    arm: Ints
    reward: Floats
    size: Floats
    in_order: bool = False  # whether the items' numbers keep the order of their ids


def check_lacking(logged: Logged, notices: Notices) -> None:
    """For the units, and for any unused column if the survey holds all the rows."""
    cells = logged.cells
    arms = logged.policies.arms
    titles = [log.source.title("unit") for log in logged.logs if "unit" in log.source.columns]
    survey = logged.checked.survey
    columns = []
    if survey and survey.share == 1 and "trials" not in survey.titles:
        columns = [c for c in survey.columns if not c.is_time and c.filled.all()]
        columns = [c for c in columns if LEAST_UNITS <= len(c.counts) <= 0.9 * len(survey)]
    if titles and cells.unit is not None and not any(c.title == titles[0] for c in columns):
        rows = _ItemRows(titles[0], cells.unit, cells.arm, cells.plain.mean, cells.count)
        _check_items(rows, arms, notices)
    for column in columns:
        assert survey
        arrays = column.codes, survey.arm, survey.reward, survey.size
        rows = _ItemRows(column.title, *arrays, in_order=True)
        _check_items(rows, arms, notices)


def _check_items(rows: _ItemRows, arms: list[str], notices: Notices) -> None:
    """Two other readings: the missing rows had the worst reward, or only whole items count."""
    count = int(rows.item.max()) + 1
    places, _ = numbered_groups(len(rows.arm), rows.arm, rows.item)
    seen = np.bincount(rows.arm, minlength=len(arms)) > 0
    if count < LEAST_UNITS or not is_grid(sum_by(places, rows.size), count, int(seen.sum())):
        return
    cells = np.unique(rows.arm * count + rows.item)
    items_of_arm = np.bincount(cells // count, minlength=len(arms))
    lacking = np.where(seen, 1 - items_of_arm / count, 0.0)
    if not lacking.any():
        return

    def means(weights: Floats) -> Floats:
        totals = sum_by(rows.arm, weights * rows.reward, len(arms))
        return ratio(totals, sum_by(rows.arm, weights, len(arms)))

    overall = means(rows.size)
    arms_of_item = np.bincount(cells % count)
    whole = arms_of_item == seen.sum()
    on_whole = np.zeros(len(arms))
    if whole.sum() >= LEAST_UNITS:
        on_whole = means(rows.size * whole[rows.item]) - overall
    as_worst = lacking * (rows.reward.min() - overall)
    # A counter that starts again for each arm just ends sooner for some.
    if rows.in_order and (np.diff(arms_of_item) <= 0).all():
        as_worst = np.zeros(len(arms))
    arm = int(lacking.argmax())
    notices.suspect(
        f"Each {rows.title!r} seems meant to get every arm, but {count - items_of_arm[arm]:,} of "
        f"{count:,} have no reward for {arms[arm]!r}. If those are failures, add their rows with "
        "the reward that a failure earns. If they are missing for reasons unrelated to their "
        "value, give --blank-reward skip.",
        OtherReading(np.minimum(as_worst, on_whole), np.maximum(on_whole, 0.0)),
    )
