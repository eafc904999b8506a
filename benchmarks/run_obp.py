"""Run by the benchmarks in obp's own environment: FOLDER/in.npz to FOLDER/out.npz."""

import sys
import time

import numpy as np
from obp import ope


def without_contexts(data: dict, log: dict) -> dict:
    estimators = ope.InverseProbabilityWeighting(), ope.SelfNormalizedInverseProbabilityWeighting()
    start, values = time.perf_counter(), []
    for policy in data["policies"]:
        rows = np.broadcast_to(policy[:, None], (len(data["arm"]), len(policy), 1))
        values.append([each.estimate_policy_value(action_dist=rows, **log) for each in estimators])
    return {"values": np.array(values).T, "seconds": time.perf_counter() - start}


def with_contexts(data: dict, log: dict) -> dict:
    threshold = float(data["threshold"])
    estimators = {
        "ips": ope.InverseProbabilityWeighting(),
        "snips": ope.SelfNormalizedInverseProbabilityWeighting(),
        "dm": ope.DirectMethod(),
        "dr": ope.DoublyRobust(),
        "sndr": ope.SelfNormalizedDoublyRobust(),
        "switch_dr": ope.SwitchDoublyRobust(lambda_=threshold),
        "shrunk_dr": ope.DoublyRobustWithShrinkage(lambda_=threshold),
    }
    log = log | {"estimated_rewards_by_reg_model": data["predictions"][..., None]}
    return {
        name: [
            each.estimate_policy_value(action_dist=p[..., None], **log) for p in data["policies"]
        ]
        for name, each in estimators.items()
    }


def main(folder: str) -> None:
    data = dict(np.load(f"{folder}/in.npz"))
    log = {"reward": data["reward"], "action": data["arm"], "pscore": data["propensity"]}
    np.savez(
        f"{folder}/out.npz",
        **(with_contexts if "predictions" in data else without_contexts)(data, log),
    )


if __name__ == "__main__":
    main(sys.argv[1])
