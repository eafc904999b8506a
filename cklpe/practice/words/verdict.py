"""A ranking in words."""

from collections import Counter

from cklpe.formatting import number
from cklpe.method.inference.ranking import Ranking
from cklpe.practice.logged import LoggedData

_NOTABLE_UNSEEN_MASS = 0.01


def verdict(
    ranking: Ranking,
    data: LoggedData,
    confidence: float,
    doubts: list[str],
    epsilon: float | None,
    to_go: int | None,
) -> str:
    """`to_go` is the samples still needed for a regret of at most `epsilon`."""
    opening = _standing(ranking, data, confidence, doubts, epsilon if to_go == 0 else None)
    if epsilon is None or doubts:
        return opening
    if to_go == 0:
        return f"Done. {opening}"
    return (
        f"Not done. {opening} A regret of at most {number(epsilon)} will take "
        f"about {to_go:,} more samples like these."
    )


def _standing(
    ranking: Ranking, data: LoggedData, confidence: float, doubts: list[str], within: float | None
) -> str:
    names = data.policies.names
    best, rivals = names[ranking.best], int(ranking.could_be_best.sum()) - 1
    best = f"Policy {best}" if best.isdigit() else best
    if reason := ranking.withheld[ranking.best]:
        opening = f"This log cannot support a conclusion. {best} is listed first, but {reason}."
        return " ".join([opening, *doubts])
    if len(names) == 1:
        return " ".join(
            [f"{best} is the only policy.", *["Its value is in doubt."] * bool(doubts), *doubts]
        )
    if doubts:
        return " ".join([f"{best} is listed first, but the result is in doubt.", *doubts])
    sure = f"at {100 * confidence:g}% confidence"
    direction = " Lower is better." if data.sign < 0 else ""
    if rivals == 0:
        return f"{best} is the best of the {len(names):,} policies, {sure}.{direction}"
    others = "1 other policy" if rivals == 1 else f"{rivals:,} other policies"
    if within:
        return f"{best} is within {number(within)} of the best, {sure}.{direction}"
    if ranking.regret_bound == 0:
        return f"{best} leads, but {others} could only just still be the best, {sure}.{direction}"
    return (
        f"{best} leads, but {others} could still be the best. Choosing it loses at most "
        f"{number(ranking.regret_bound)} against the best, {sure}.{direction}"
    )


def warnings(ranking: Ranking, data: LoggedData, estimator: str) -> list[str]:
    count, samples = len(ranking.values), data.evidence.samples.sum()
    in_contexts = data.policies.table.shape[1] > 1
    found = [
        f"No interval for {policies:,} of {count:,} policies: {reason}."
        for reason, policies in Counter(filter(None, ranking.withheld)).items()
    ]
    effective = ranking.diagnostics.effective_samples[ranking.best]
    if effective < 0.01 * samples and not data.evidence.has_units:
        found.append(
            f"The leader's estimate rests on an effective {number(effective)} of "
            f"{samples:,.0f} rows; its largest weight is "
            f"{number(ranking.diagnostics.largest_weight[ranking.best])}. "
            "`cklpe design` plans data that suits these policies."
        )
    if (unseen := ranking.diagnostics.unseen_mass.max()) > _NOTABLE_UNSEEN_MASS:
        places = "contexts or arms" if in_contexts else "arms"
        found.append(
            f"Up to {unseen:.0%} of a policy's traffic is on {places} that the log cannot see. "
            "Intervals allow those any reward in the range of the others."
        )
    if ranking.best_is_beaten and estimator in ("ips", "pooled"):
        found.append(
            f"The leader under {estimator} owes its place to noise in the weights: a steadier "
            "estimate shows another policy to be better. Try --estimator snips."
        )
    elif ranking.best_is_beaten:
        found.append("The leader's estimate rests on little data, and another policy is surer.")
    if (
        estimator == "arm_means"
        and data.propensities_vary
        and not (data.follows_plans or in_contexts)
    ):
        found.append(
            "Propensities vary within an arm. If they depended on the user, or rewards drifted, "
            "arm_means is biased and its intervals do not hold."
        )
    return found
