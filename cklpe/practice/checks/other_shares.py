"""Whether the verdict would stand, had a column that looks like the shares been used as them."""

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio, sum_by
from cklpe.method.data import Data
from cklpe.method.policies import PairValues, policy_means
from cklpe.notices import Notices
from cklpe.practice.analysis import Analysis
from cklpe.practice.checks.stakes import Stakes, weigh
from cklpe.tables.shares import unused_shares


def check_other_shares(analysis: Analysis, stakes: Stakes, notices: Notices) -> None:
    data = analysis.data
    for cells in analysis.logged.inputs.share_lookalikes():
        other = np.nan_to_num(cells.to_numpy().astype(float))
        other /= other.sum()
        used = data.traffic_shares
        shifts = policy_means(data.policies, other - used, _mean_rewards(data))
        margins = _widening(data, other) * stakes.margins
        matters = bool(data.logged_probabilities) or stakes.could_change(
            shifts - shifts[stakes.best], margins
        )
        weigh(unused_shares(cells.name), notices, matters=matters)


def _mean_rewards(data: Data) -> PairValues:
    """Of each pair of a context and an arm; for one without samples, that of its arm."""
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
    """Of the margins: the variance of a stratified mean goes with Σ share² / samples."""
    samples = sum_by(data.cells.context, data.cells.count, len(other)).clip(min=1)
    return float(np.sqrt((other**2 / samples).sum() / (data.traffic_shares**2 / samples).sum()))
