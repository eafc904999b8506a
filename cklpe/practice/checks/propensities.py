"""Whether the propensities fit the arms that were played.

If an arm is on offer to every row, its Σ 1 / propensity has the number of rows as its mean. That
holds for adaptive logs too. Each sum is tested as the binomial count with its mean and variance.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, ratio
from cklpe.method.estimate.from_totals import snips
from cklpe.method.infer.binomial import too_few, too_many
from cklpe.method.inference.scores import Scores
from cklpe.notices import Kind, Notices
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.logged import SAME_PROPENSITY, LoggedData

_ALPHA = 0.001  # for each of the three tests
_NOTABLE_MASS = 0.25
_ROUNDED = 1.02  # propensities with two decimals are off by about this factor
_MISFIT = "The propensities do not fit the arms played"
_WAY_OUT = (
    "If only the propensities are wrong, no row was lost, and neither the user nor the time "
    f"decided the arm, give {column_flag('propensity')}."
)


@dataclass(frozen=True)
class Offers:
    missed: Floats  # per arm, the share of the traffic that could not get it
    doubted: bool


@dataclass(frozen=True)
class _Played:
    """The rows of one behavior policy, or all of them, blank ones included. Arrays are per arm."""

    mass: Floats
    total: Floats  # Σ 1 / propensity
    squares: Floats  # Σ 1 / propensity², at the arm's mean weight
    least: Floats  # propensity; NaN for an unseen arm
    most: Floats
    clumping: float

    @classmethod
    def of(cls, data: LoggedData, groups: NDArray[np.bool_], clumping: float) -> "_Played":
        size, arms = len(data.policies.arms), data.evidence.arms[groups]

        def total(kind: str) -> Floats:
            masses = getattr(data.evidence, kind).mass + getattr(data.blanks, kind).mass
            return np.bincount(arms, masses[groups], minlength=size).astype(float)

        least, most = np.full((2, size), np.nan)
        np.fmin.at(least, arms, data.least_propensity[groups])
        np.fmax.at(most, arms, data.most_propensity[groups])
        squares = total("squared") * ratio(total("plain"), total("plain_squared"))
        return cls(total("plain"), total("weighted"), squares, least, most, clumping)

    @property
    def trials(self) -> float:
        return float(self.mass.sum() / self.clumping)

    @property
    def is_steady(self) -> bool:
        return not (self.most > self.least * (1 + SAME_PROPENSITY)).any()

    @property
    def takes_two_values(self) -> bool:
        """At most, for each arm: just then 1 / propensity has the largest possible variance."""
        mean, second = ratio(self.total, self.mass), ratio(self.squares, self.mass)
        largest = (1 / self.least - mean) * (mean - 1 / self.most)
        return not (second - mean**2 < 0.98 * largest - SAME_PROPENSITY * second).any()

    @property
    def rounding(self) -> float:
        """How far off each propensity may be, if printed digits keep them from summing to 1."""
        values = self.least[~np.isnan(self.least)]
        if not self.is_steady or abs(values.sum() - 1) < 1e-9:
            return 0.0
        digits = (
            d for d in range(2, 7) if np.allclose(values, values.round(d), rtol=0, atol=1e-12)
        )
        slack = 0.5 * 10.0 ** -next(digits, 7)
        return slack if abs(values.sum() - 1) <= slack * len(self.mass) else 0.0

    def too_often(self, alpha: float) -> NDArray[np.bool_]:
        chance = ratio(self.total, self.squares)
        plays = self.total * chance / self.clumping
        return too_many(plays, self.trials, chance + self.rounding, alpha) & (self.total > 0)

    def too_rarely(self, alpha: float, *, one_behavior: bool) -> NDArray[np.bool_]:
        """This needs a floor under the propensities: rows with a tiny one seldom show it."""
        seen, arms = ~np.isnan(self.least), len(self.mass)
        if self.is_steady and (
            one_behavior or np.nansum(self.least) <= 1 + arms * self.rounding + SAME_PROPENSITY
        ):
            floor = np.where(seen, self.least, 0.0)
        else:
            left_over = 1 - (np.nansum(self.most) - np.nan_to_num(self.most))
            floor = np.minimum(np.nanmin(self.least), (1 - np.nanmax(self.most)) / max(arms - 1, 1))
            floor = np.where(left_over > 1e-3, np.minimum(floor, left_over), floor) * seen
        plays = self.total * floor / self.clumping
        return too_few(plays, self.trials, floor - self.rounding, alpha) & (floor > 0)


def check_propensities(data: LoggedData, notices: Notices, *, in_contexts: bool) -> Offers:
    """`in_contexts`, an arm need not be on offer everywhere: each policy's reach is judged."""
    arms, missed = data.policies.arms, np.zeros(len(data.policies.arms))
    if not data.has_propensities or data.chose_contexts:
        return Offers(missed, doubted=False)
    planned = data.planned_behaviors
    slices = [data.behaviors == behavior for behavior in planned]
    slices += [rest] if (rest := ~np.isin(data.behaviors, planned)).any() else []
    alpha, clumping = _ALPHA / len(slices) / len(arms), data.whole.clumping
    misfit, partial = "" if in_contexts else _placeholders(data), ""
    for place, groups in enumerate(slices):
        played = _Played.of(data, groups, clumping)
        if np.isnan(played.least).all():
            continue
        shares, weight = played.total / played.mass.sum(), played.mass.sum() / data.evidence.size
        often = played.too_often(alpha)
        rarely = played.too_rarely(alpha, one_behavior=place < len(planned))
        # Steady propensities that sum to 1 leave no room for an arm to come or go.
        lost = rarely & (played.is_steady and np.nansum(played.least) < 1.01)
        if (odd := often | lost).any():
            arm = int((odd * np.abs(shares - 1)).argmax())
            times = f"{shares[arm]:.3g} times as often as its propensities say"
            misfit = misfit or f"{arms[arm]!r} was played {times}"
        elif rarely.any() and not in_contexts:
            missed += min(weight, 1.0) * rarely * (1 - shares)
            # A bandit that drops a poor arm is no fault, and wider intervals allow for it.
            if played.is_steady or (
                played.takes_two_values and _leader(data) @ rarely > _NOTABLE_MASS
            ):
                partial = partial or _partial_offers(arms, shares, rarely)
    misfit = misfit or _favourites(data, clumping)
    if misfit:
        _doubt_misfit(misfit, notices)
    elif partial:
        notices.doubt(
            f"The propensities show that {partial}, so the arms were not compared on the same "
            f"traffic. Select on rows in which all were on offer. {_WAY_OUT}"
        )
    return Offers(missed, doubted=bool(partial) and not misfit)


def check_mean_weights(scores: Scores, data: LoggedData, notices: Notices) -> None:
    """A policy's importance weights have the mean 1 or less, in any contexts."""
    if any(doubt.startswith(_MISFIT) for doubt in notices.texts(Kind.DOUBT)):
        return
    # Blank rows lower a mean over the filled ones for some policies, and raise it for others.
    weights = scores.mean_weight * data.evidence.size / (data.evidence.size + data.blanks.size)
    trials = (
        data.evidence.samples.sum() if data.chose_contexts else scores.size / data.whole.clumping
    )
    plays = np.minimum(scores.effective_samples, trials * weights)
    chance = ratio(plays, trials * weights)
    if (often := too_many(plays, trials, chance * _ROUNDED, _ALPHA / len(weights))).any():
        policy = int((often * weights).argmax())
        name, times = data.policies.names[policy], weights[policy]
        _doubt_misfit(
            f"the choices of {name!r} came up {times:.3g} times as often as they say", notices
        )


def _doubt_misfit(misfit: str, notices: Notices) -> None:
    notices.doubt(
        f"{_MISFIT}: {misfit}. Rows were lost, filtered or repeated, or the propensities are "
        f"wrong; mend the log. {_WAY_OUT}"
    )


def _leader(data: LoggedData) -> Floats:
    return data.matrix[snips(data.matrix, data.whole).argmax()]


def _partial_offers(arms: list[str], shares: Floats, rarely: NDArray[np.bool_]) -> str:
    first, *others = np.flatnonzero(rarely)
    more = [f"{arms[arm]!r} to {shares[arm]:.0%}" for arm in others[:2]]
    more += [f"{len(others) - 2:,} more arms to part of it"] * (len(others) > 2)
    return ", ".join([f"{arms[first]!r} was on offer to {shares[first]:.0%} of the traffic", *more])


def _placeholders(data: LoggedData) -> str:
    """A 1 on several arms, unless each is the only arm of a behavior policy."""
    certain = np.sum([log.certain for log in data.logs], axis=0)
    mixed = (data.most_propensity == 1) & (data.least_propensity < 1)
    # A logger that has settled on its favourite puts nearly all of them on one arm.
    spread = certain.sum() - certain.max() > 0.1 * certain.sum()
    if not (mixed.any() and spread and certain.sum() > 0.01 * data.evidence.samples.sum()):
        return ""
    return (
        f"{certain.sum():,.0f} rows, of several arms, have a propensity of exactly 1, which is a "
        "placeholder or a choice that left nothing to chance"
    )


def _favourites(data: LoggedData, clumping: float) -> str:
    """Only one arm at a time can have more than ½, so those rows count as one more arm."""
    total, squares = np.sum([log.favourites for log in data.logs], axis=0)
    if not total or data.planned_behaviors:
        return ""
    size = data.evidence.size + data.blanks.size
    chance = total / squares * data.evidence.plain_squared.mass.sum() / data.evidence.size
    rounding = 0.005 if not data.propensities_vary else 0.0
    if not too_many(total * chance / clumping, size / clumping, chance + rounding, _ALPHA):
        return ""
    return (
        f"favoured arms were played {total / size:.3g} times as often as their propensities allow, "
        "as when ε-greedy logs 1 − ε in place of 1 − ε + ε/K"
    )
