"""Run by selection.py in obp's own environment: FOLDER/in.npz to FOLDER/out.npz."""

import sys
import time

import numpy as np
from obp.ope import InverseProbabilityWeighting, SelfNormalizedInverseProbabilityWeighting


def main(folder: str) -> None:
    data = dict(np.load(f"{folder}/in.npz"))
    log = {"reward": data["reward"], "action": data["arm"], "pscore": data["propensity"]}
    estimators = InverseProbabilityWeighting(), SelfNormalizedInverseProbabilityWeighting()
    start, values = time.perf_counter(), []
    for policy in data["policies"]:
        rows = np.broadcast_to(policy[:, None], (len(data["arm"]), len(policy), 1))
        values.append([each.estimate_policy_value(action_dist=rows, **log) for each in estimators])
    np.savez(f"{folder}/out.npz", values=np.array(values).T, seconds=time.perf_counter() - start)


if __name__ == "__main__":
    main(sys.argv[1])
