"""Whether the verdict would stand, had a column that looks like the shares been used as them."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, sum_by
from cklpe.method.data import Data
from cklpe.method.policies import PairValues, policy_means
from cklpe.notices import Notices
from cklpe.practice.analysis import Analysis
from cklpe.practice.checks.stakes import Stakes, weigh
from cklpe.tables.shares import unused_shares

# A blank may weigh as much as all the other contexts; among many, as so many of the largest.
_HEAVIEST_BLANK = 10


def check_other_shares(analysis: Analysis, stakes: Stakes, notices: Notices) -> None:
    for cells in analysis.logged.inputs.share_lookalikes():
        values = cells.to_numpy()
        heaviest = min(np.nansum(values), _HEAVIEST_BLANK * np.nanmax(values))
        readings = (np.nan_to_num(values, nan=blank) for blank in (0.0, heaviest))
        matters = any(_could_change(analysis.data, stakes, own / own.sum()) for own in readings)
        weigh(unused_shares(cells.name), notices, matters=matters)


def _could_change(data: Data, stakes: Stakes, shares: Floats) -> bool:
    if data.logged_probabilities:  # what the policies do in each context is unknown
        return True
    shifts = policy_means(data.policies, shares - data.traffic_shares, _mean_rewards(data))
    margins = _widening(data, shares) * stakes.margins
    return stakes.could_change(shifts - shifts[stakes.best], margins)


def _mean_rewards(data: Data) -> PairValues:
    """The mean reward of each context and arm; for a pair without samples, that of its arm."""
    arm_count = data.policies.shape[2]
    pairs = data.cells.merged("context", "arm")
    keys = pairs.pairs(arm_count)
    order = np.argsort(keys)
    means = pairs.plain.mean
    totals = sum_by(pairs.arm, pairs.count * means, arm_count)
    by_arm = ratio(totals, sum_by(pairs.arm, pairs.count, arm_count))

    def values(contexts: Ints, arms: Ints) -> Floats:
        wanted = contexts * arm_count + arms
        places = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        return np.where(keys[places] == wanted, means[places], by_arm[arms])

    return values


def _widening(data: Data, other: Floats) -> float:
    """The factor on the margins under the `other` shares. Variance goes with Σ share² / n."""
    samples = sum_by(data.cells.context, data.cells.count, len(other)).clip(min=1)
    return float(np.sqrt((other**2 / samples).sum() / (data.traffic_shares**2 / samples).sum()))
