"""A log on which one rule is perfect, and what a policy picks in each of its rows."""

import numpy as np
import pandas as pd

from cklpe.notices import Notices
from cklpe.practice.inputs import ContextOptions, read_inputs
from cklpe.tables.log.roles import LogOptions

FEATURES = ["zip", "tier", "seen", "age", "user"]


def frame(rows=24):
    rng = np.random.default_rng(0)
    pick = rng.integers(2, size=rows)
    arm = rng.integers(2, size=rows)
    return pd.DataFrame(
        {
            "zip": np.where(pick, "02139", "10001"),
            "tier": pd.Categorical.from_codes(pick, ["low", "high"], ordered=True),
            "seen": pd.Timestamp("2026-01-01") + pd.to_timedelta(31 * pick, unit="D"),
            "age": 20 + 40 * pick + rng.integers(10, size=rows),
            "user": [f"u{number}" for number in rng.permutation(rows)],
            "pick": pick,
            "arm": arm,
            "reward": 1.0 * (arm == pick),
            "propensity": 0.5,
        }
    )


LOG = frame()
SHUFFLED = LOG.sample(frac=1, random_state=0)
LOGS = {
    "plain": LOG,
    "shuffled": SHUFFLED,
    "filtered": SHUFFLED.iloc[5:],
    "text labels": SHUFFLED.rename(index="row {}".format),
    "stacked": pd.concat([LOG.iloc[:12], LOG.iloc[12:].reset_index(drop=True)]),
    "two levels": SHUFFLED.set_axis(pd.MultiIndex.from_product([["a", "b"], range(12)])),
}


def read(policies, log=None, **extras):
    notices = Notices()
    logs = log if isinstance(log, list) else [] if log is None else [log]
    return read_inputs(policies, logs, LogOptions(), ContextOptions(**extras), notices), notices


def picks_of(inputs):
    """Those of the first policy, as numbers."""
    policies = inputs.policies
    return [int(policies.arms[arm]) for arm in policies.table.dense()[0].argmax(axis=1)]


def picked(policy, log, features=FEATURES):
    return picks_of(read({"mine": policy}, log, features=features)[0])
