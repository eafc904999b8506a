"""From evidence to a ranking: values, intervals, who could be best, and a bound on the regret."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.estimators import ESTIMATORS
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.finite_sample import arm_mean_bounds, importance_bounds
from cklpe.method.inference.intervals import Diagnostics, ErrorModel, critical_value, diagnose

LEAST_EFFECTIVE_SAMPLES = 10
MOST_UNSEEN_MASS = 0.5
# An adaptive design stops sampling an arm when its mean has strayed, which fattens the tails of
# pooled estimates. benchmarks/intervals.py measures the coverage with this allowance.
_ADAPTIVE_WIDENING = 1.2


@dataclass(frozen=True)
class Group:
    """Policies that are judged on the same rows. Different groups share no row."""

    members: Ints
    evidence: Evidence  # weighted as the estimator weights it
    # The same rows with their own propensities, where finite-sample bounds have to rest on those.
    as_logged: Evidence | None
    maybe_adaptive: bool = False  # whether earlier rewards may have steered later rows


@dataclass(frozen=True)
class Ranking:
    values: Floats  # NaN for a policy with no rows
    lower: Floats  # NaN where withheld
    upper: Floats
    withheld: NDArray[np.object_]  # the reason, or None
    could_be_best: NDArray[np.bool_]
    diagnostics: Diagnostics
    best: int
    regret_bound: float  # NaN if withheld
    best_is_beaten: bool  # by the self-normalised estimates, which are steadier than ips


def _rows(policies: Floats, members: Ints) -> Floats:
    return policies if len(members) == len(policies) else policies[members]


class _Normal:
    """Large-sample bounds. A policy whose interval is withheld may be worth any observed reward."""

    def __init__(
        self, policies: Floats, groups: list[Group], estimator: str, diagnostics: Diagnostics
    ) -> None:
        fixed_counts = estimator == "arm_means"
        steered = ESTIMATORS[estimator].pools and groups[0].maybe_adaptive
        self._widening = _ADAPTIVE_WIDENING if steered else 1.0
        self._policies, self._diagnostics = policies, diagnostics
        self._models = [
            (g.members, ErrorModel(g.evidence, fixed_counts=fixed_counts)) for g in groups
        ]
        self._lowest = min(model.lowest for _, model in self._models)
        self._highest = max(model.highest for _, model in self._models)
        self.withheld = np.full(len(policies), "the log has no rows for its cluster", dtype=object)
        self.centers = np.full(len(policies), np.nan)
        self._spreads, self._bias = [], np.zeros(len(policies))
        for members, model in self._models:
            self.centers[members] = model.estimates(_rows(policies, members))
            self._spreads.append(model.spread(_rows(policies, members)))
            self.withheld[members] = self._reasons(members, model)
            if steered:
                self._bias[members] = model.adaptive_bias(_rows(policies, members))
        self._given = np.array([reason is None for reason in self.withheld])
        self._unseen_below = diagnostics.unseen_mass * (self.centers - self._lowest)
        self._unseen_above = diagnostics.unseen_mass * (self._highest - self.centers)

    def _reasons(self, members: Ints, model: ErrorModel) -> NDArray[np.object_]:
        reasons = np.full(len(members), None, dtype=object)
        few = self._diagnostics.effective_samples[members] < LEAST_EFFECTIVE_SAMPLES
        reasons[few] = f"its effective sample size is below {LEAST_EFFECTIVE_SAMPLES}"
        blind = self._diagnostics.unseen_mass[members] > MOST_UNSEEN_MASS
        reasons[blind] = "most of its mass is on arms that the log cannot see"
        if model.lowest == model.highest:
            reasons[:] = f"every reward is {model.lowest:g}, so the noise is unknown"
        return reasons

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        z = self._widening * critical_value(tail, self._diagnostics.effective_samples)
        lower, upper = self.centers - self._unseen_below, self.centers + self._unseen_above
        lower, upper = lower + np.minimum(self._bias, 0.0), upper + np.maximum(self._bias, 0.0)
        for (members, _), spread in zip(self._models, self._spreads, strict=True):
            below, above = spread.margins(z[members])
            lower[members] -= below
            upper[members] += above
        if (self._lowest, self._highest) == (0, 1):  # clicks, whose rate cannot leave [0, 1]
            lower, upper = np.maximum(lower, 0.0), np.minimum(upper, 1.0)
        return np.where(self._given, lower, np.nan), np.where(self._given, upper, np.nan)

    def advantages(self, leader: int, alpha: float) -> Floats:
        """Upper bounds on each policy's lead over `leader`.

        They must hold for the true best policy and whichever of the others comes to lead, so the
        error is split between N - 1 pairs.
        """
        if not self._given[leader]:
            return np.full(len(self._policies), np.nan)
        samples = self._diagnostics.effective_samples
        z = self._widening * critical_value(
            alpha / max(len(samples) - 1, 1), np.minimum(samples, samples[leader])
        )
        home = next(model for members, model in self._models if leader in members)
        own = home.spread(self._policies[[leader]])
        leads = self.centers - self.centers[leader] + self._unseen_above
        leads += np.maximum(self._bias - self._bias[leader], 0.0)
        for (members, model), spread in zip(self._models, self._spreads, strict=True):
            difference = (
                model.spread(_rows(self._policies, members), minus=self._policies[leader])
                if model is home
                else spread.minus_independent(own)
            )
            leads[members] += difference.margins(z[members])[1]
        leads[~self._given] = self._highest - self.centers[leader] + own.margins(z[[leader]])[0]
        return leads + self._unseen_below[leader]


class _FiniteSample:
    def __init__(self, policies: Floats, groups: list[Group], low: float, high: float) -> None:
        self._policies, self._groups, self._range = policies, groups, (low, high)
        self.withheld = np.full(len(policies), None, dtype=object)

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        lower, upper = (np.full(len(self._policies), float(end)) for end in self._range)
        for group in self._groups:
            bounds = arm_mean_bounds if group.as_logged is None else importance_bounds
            rows, evidence = _rows(self._policies, group.members), group.as_logged or group.evidence
            lower[group.members], upper[group.members] = bounds(rows, evidence, *self._range, tail)
        return lower, upper

    def advantages(self, leader: int, alpha: float) -> Floats:
        """Half the error goes to the true best policy's upper bound, half to all lower bounds."""
        lower, _ = self.intervals(alpha / 2 / len(self._policies))
        return self.intervals(alpha / 2)[1] - lower[leader]


def rank(
    policies: Floats,
    groups: list[Group],
    estimator: str,
    *,
    confidence: float,
    reward_range: tuple[float, float] | None = None,
) -> Ranking:
    values = np.full(len(policies), np.nan)
    measures = np.tile([[0.0], [0.0], [1.0]], len(policies))
    for group in groups:
        rows = _rows(policies, group.members)
        values[group.members] = ESTIMATORS[estimator].values(rows, group.evidence)
        measures[:, group.members] = list(vars(diagnose(rows, group.evidence)).values())
    diagnostics, best, alpha = Diagnostics(*measures), int(np.nanargmax(values)), 1 - confidence

    bounds: _Normal | _FiniteSample
    if reward_range is None:
        bounds = _Normal(policies, groups, estimator, diagnostics)
        trusted = np.where([reason is None for reason in bounds.withheld], bounds.centers, -np.inf)
        leader = int(trusted.argmax())
    else:
        bounds = _FiniteSample(policies, groups, *reward_range)
        leader = int(bounds.intervals(alpha / 2)[0].argmax())
    lower, upper = bounds.intervals(alpha / 2)
    over_best = bounds.advantages(best, alpha)
    over_leader = over_best if leader == best else bounds.advantages(leader, alpha)
    # Copies of a policy differ from it by rounding at most.
    possible = ~(over_leader < -1e-14 * abs(values[best]))
    beaten = not possible[best]
    possible[best] = True
    return Ranking(
        values=values,
        # The bounds rest on steadier estimates than ips, whose value may lie outside them.
        lower=np.where(values < lower, values, lower),
        upper=np.where(values > upper, values, upper),
        withheld=bounds.withheld,
        could_be_best=possible,
        diagnostics=diagnostics,
        best=best,
        regret_bound=float(np.delete(over_best, best).max(initial=0.0)),
        best_is_beaten=beaten,
    )
