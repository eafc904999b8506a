"""`clusters=auto` against trying the counts one by one.

Usage: python -m benchmarks.auto_clusters POLICIES [POLICIES ...]
"""

import sys

from benchmarks.measuring import show
from cklpe.method.design.clustering import hellinger_kmeans
from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import auto_labels, cluster_labels, partition
from cklpe.notices import Notices
from cklpe.tables.policies import read_policies


def compare(path: str) -> None:
    policies = read_policies(path, Notices()).matrix
    labels = auto_labels(policies, hellinger_kmeans, barycenter, 0, most=len(policies))
    auto = partition(policies, labels, barycenter).m_sigma_c_sq
    costs = {}
    # A count above auto's cost cannot win, as σ_c ≥ 1. Past 200, neighbours are within 5%.
    top = min(int(auto), len(policies))
    for count in {*range(1, min(top, 200) + 1), *range(210, top, 10), top}:
        found = cluster_labels(policies, count, hellinger_kmeans, 0)
        costs[count] = partition(policies, found, barycenter).m_sigma_c_sq
    best = min(costs, key=costs.__getitem__)
    detail = f"M={labels.max() + 1}: {auto:.1f} against M={best}: {costs[best]:.1f}"
    show(path[-56:], auto / costs[best], "×", detail, most=1.1)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        compare(argument)
