"""Running the checks that depend on what the verdict would be."""

import numpy as np

from cklpe.notices import Notices
from cklpe.practice.analysis import Analysis
from cklpe.practice.checks.coverage import check_absent_contexts, check_overlap
from cklpe.practice.checks.other_shares import check_other_shares
from cklpe.practice.checks.stakes import Stakes
from cklpe.practice.checks.trend import check_trend


def check_verdict(analysis: Analysis, stakes: Stakes, notices: Notices) -> None:
    """Afterwards every suspicion has become a doubt or a warning."""
    stakes.settle(notices)
    check_other_shares(analysis, stakes, notices)
    check_overlap(analysis, stakes, notices)
    if not np.isnan(stakes.allowed):  # or else the verdict claims nothing
        check_absent_contexts(analysis, stakes, notices)
        check_trend(analysis.logged, stakes, notices)
