"""Estimates for policies without contexts, from totals per arm."""

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.estimate.from_totals import ESTIMATORS
from cklpe.method.inference.anytime import AnytimeArms, anytime_bounds
from cklpe.method.inference.arm_errors import ArmErrors
from cklpe.method.inference.finite_sample import FiniteSample, importance_bounds, intervals_by_group
from cklpe.method.inference.groups import Group, diagnose
from cklpe.method.inference.looking import Looking, large_sample_bounds
from cklpe.method.inference.ranking import Bounds, Estimates


def estimate(policies: Floats, groups: list[Group], estimator: str, looking: Looking) -> Estimates:
    values, diagnostics = np.full(len(policies), np.nan), diagnose(policies, groups)
    for group in groups:
        values[group.members] = ESTIMATORS[estimator].values(group.own(policies), group.evidence)
    steady, first = estimator == "arm_means", groups[0]
    bounds: Bounds
    if looking.reward_range is None:
        parts = [ArmErrors(policies, g, fixed_counts=steady, wary=looking.anytime) for g in groups]
        samples = sum(group.evidence.samples.sum() for group in groups)
        bounds = large_sample_bounds(
            parts, diagnostics, looking, samples, adaptive=first.maybe_adaptive
        )
    elif looking.anytime and len(first.members) == len(policies):
        steady &= not np.any(first.not_offered)
        bounds = AnytimeArms(policies, first, *looking.reward_range, steady=steady)
    else:
        weighted = anytime_bounds if looking.anytime else importance_bounds
        bounds = FiniteSample(
            len(policies), intervals_by_group(policies, groups, *looking.reward_range, weighted)
        )
    return Estimates(values, diagnostics, bounds)
