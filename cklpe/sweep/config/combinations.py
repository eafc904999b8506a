"""Which values of a cell's keys cannot go together."""

from cklpe.simulation.problems import FIXED_ARMS, Problem
from cklpe.simulation.settings import PAIR_ESTIMATORS, Settings

_SEQUENTIAL_ESTIMATORS = {
    "adaptive": ("arm_means", "pooled", *PAIR_ESTIMATORS),
    "halving": ("ips", "arm_means"),
}
_SELDOM_USED = set(PAIR_ESTIMATORS) - {"dr"}  # and so not suggested


def _never_negative(settings: Settings, loaded: Problem | None) -> bool:
    if loaded:
        return loaded.rewards.never_negative
    # Problems with no choice of noise have rewards between 0 and 1.
    return settings.problem.options.get("noise", "bernoulli") in ("bernoulli", "ratings")


def why_impossible(settings: Settings, loaded: Problem | None) -> str | None:
    """The reason and its fix. `loaded` is the problem, unless it is generated later."""
    if "problem" in settings.plugins and settings.plugins["problem"].failure:
        return None  # its sizes are unknown, and the failure is what its author needs to hear
    design = settings.design.name
    estimator = settings.estimator
    count = settings.policies
    unsuited = ["arm_means"] if settings.contexts else []
    if settings.problem.name in FIXED_ARMS and count < 3:
        return f"problem={settings.problem.name} needs at least 3 policies. Raise policies."
    if settings.choose_contexts and not settings.contexts:
        return f"problem={settings.problem.name} has no contexts here. Set choose_contexts=false."
    if settings.choose_contexts and design == "halving":
        return "design=halving plays the policies as contexts arrive. Set choose_contexts=false."
    if settings.stopping and design == "halving":
        return "design=halving needs its budget in advance, so it cannot stop. Set stopping=none."
    if settings.stopping and "estimator" in settings.plugins:
        return f"estimator={estimator} gives no intervals, so it cannot stop. Set stopping=none."
    if settings.stopping and estimator == "dm":
        return "dm shares the reward model's bias, so it certifies no winner. Set estimator=dr."
    if settings.stopping and settings.delta >= 0.5:
        return f"stopping=anytime needs delta below 0.5, not {settings.delta:g}. Lower delta."
    if settings.sequential and settings.clusters != 1:
        return f"design={design} uses no clusters. Set clusters=1."
    if settings.sequential and estimator not in _SEQUENTIAL_ESTIMATORS[design]:
        usual = [name for name in _SEQUENTIAL_ESTIMATORS[design] if name not in _SELDOM_USED]
        allowed = " or ".join(f"estimator={name}" for name in usual if name not in unsuited)
        return f"design={design} does not work with {estimator}. Set {allowed}."
    if estimator in unsuited:
        other = "ips" if design == "halving" else "dr"
        return f"arm_means takes rewards to depend on the arm alone. Set estimator={other}."
    if estimator == "smoothed" and not _never_negative(settings, loaded):
        fix = "give rewards of 0 or more" if loaded else "problem.noise=bernoulli"
        return f"smoothed needs rewards that are never negative. Set estimator=dr, or {fix}."
    if (settings.clusters or 1) > count:
        return f"clusters={settings.clusters} is more than the {count} policies. Lower clusters."
    return None
