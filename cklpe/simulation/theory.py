"""What the paper says about one clustered problem, and why it says nothing where it does not."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.method.design.one_shot import barycenter, safe_share
from cklpe.method.design.partition import Partition
from cklpe.method.theory import paper_bounds as bounds
from cklpe.method.theory.divergence import barycenter_radius, kl_decomposition, largest_weight
from cklpe.simulation.problems import Problem
from cklpe.simulation.settings import Settings


@dataclass
class Facts:
    """Metrics by name, with the reason for each that is NaN."""

    values: dict[str, float] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, value: Callable[[], float], unless: str | None = None) -> None:
        """Record `value()`; or, given a reason as `unless`, NaN without calling it."""
        self.values[name] = math.nan if unless else float(value())
        if not unless and not math.isfinite(self.values[name]):
            self.values[name] = math.nan
            unless = "it is too large for a floating-point number"
        if unless:
            self.reasons[name] = unless


def _when(condition: bool, reason: str) -> str | None:
    return reason if condition else None


class Theory:
    """The metrics of docs/theory.md. Each `_not_*` is why a bound does not apply, or None."""

    def __init__(self, settings: Settings, problem: Problem, partition: Partition) -> None:
        self._settings = settings
        self._problem = problem
        self._partition = partition
        self._clusters = len(partition.sigmas)
        self._sigma = float(partition.sigmas.max())
        self._r_star = settings.r_star or problem.rewards.r_star
        gaps = problem.cluster_gaps(partition.labels)
        self._gaps = np.sort(gaps)
        self._best_cluster_size = int((partition.labels == gaps.argmin()).sum())

        design = settings.design.name
        estimator = settings.estimator
        self._not_fixed = _when(
            settings.sequential, f"design={design} has no fixed behavior policy"
        )
        self._not_ips = _when(estimator != "ips", f"it is proved for ips, not {estimator}")
        self._not_barycenter = _when(
            design != "barycenter", f"it is proved for the barycenter, not design={design}"
        )
        self._weighted = settings.allocation != "equal" and self._clusters > 1
        self._not_papers_method = (
            self._not_barycenter
            or self._not_ips
            or _when(self._weighted, "it is proved for equal allocation")
        )

    def per_cell(self) -> Facts:
        facts = Facts()
        facts.add("best_value", self._problem.values.max)
        facts.add("r_star", lambda: self._r_star)
        facts.add("clusters_used", lambda: self._clusters)
        self._add_weights(facts)
        self._add_divergences(facts)
        self._add_sample_sizes(facts)
        return facts

    def _add_weights(self, facts: Facts) -> None:
        policies = self._problem.policies
        center = barycenter(policies)
        sigma_kl = float(largest_weight(policies, center))
        facts.add("sigma_kl", lambda: sigma_kl)
        facts.add("sigma_kl_bound", lambda: bounds.sigma_bound_count(len(policies)))
        arms = self._problem.shape[2]
        uniform = np.repeat(self._problem.by_context.shares / arms, arms)
        facts.add("barycenter_to_uniform", lambda: np.abs(center - uniform).sum() / 2)
        facts.add("sigma_c", lambda: self._sigma, self._not_fixed)
        facts.add("m_sigma_c_sq", lambda: self._partition.m_sigma_c_sq, self._not_fixed)
        facts.add("sum_sigma_sq", lambda: (self._partition.sigmas**2).sum(), self._not_fixed)
        facts.add(
            "clustering_helps",
            lambda: bounds.clustering_helps(
                clusters=self._clusters, sigma_c=self._sigma, sigma_kl=sigma_kl
            ),
            self._not_barycenter,
        )

    def _add_divergences(self, facts: Facts) -> None:
        blocks = self._partition.blocks
        behaviors = self._partition.behaviors
        count, arms = self._problem.policies.shape
        etas = [barycenter_radius(block.policies) for block in blocks]
        eta = max(part.max() for part in etas)
        facts.add("eta", lambda: eta)

        spread = excess = 0.0
        for block in blocks:
            terms = kl_decomposition(block.policies, behaviors[block.clusters])
            spread += terms.spread.sum() * block.members.shape[1] / count
            excess += terms.excess.sum() * block.members.shape[1] / count
        facts.add("kl_mean", lambda: spread + excess, self._not_fixed)
        facts.add("kl_spread", lambda: spread, self._not_fixed)
        facts.add("kl_excess", lambda: excess, self._not_fixed)

        def worst_cluster(bound: Callable[[int, Floats, Floats], Floats]) -> Callable[[], float]:
            """`bound` takes the size, the radii η and the behaviors of a block's clusters."""
            return lambda: max(
                bound(block.members.shape[1], radii, behaviors[block.clusters]).max()
                for block, radii in zip(blocks, etas, strict=True)
            )

        design = self._settings.design

        def safe_bound(size: int, radii: Floats, _: Floats) -> Floats:
            return bounds.sigma_bound_safe(size, arms, radii, safe_share(radii, **design.options))

        def sqrt_eta_bound(size: int, radii: Floats, _: Floats) -> Floats:
            return bounds.sigma_bound_safe_sqrt_eta(size, arms, radii)

        not_safe = _when(design.name != "safe", "it is proved for design=safe") or _when(
            self._problem.shape[1] > 1 and not self._settings.choose_contexts,
            "it is proved for one λ, and each context that arrives has its own",
        )
        share_is_given = design.options.get("uniform_share") is not None
        not_sqrt_eta = (
            not_safe
            or _when(share_is_given, "it needs λ = √η, and λ was given")
            or _when(eta >= 1, "it needs η < 1")
        )
        facts.add("sigma_bound_eta", worst_cluster(bounds.sigma_bound_eta), self._not_barycenter)
        facts.add("sigma_bound_safe", worst_cluster(safe_bound), not_safe)
        facts.add("sigma_bound_safe_sqrt_eta", worst_cluster(sqrt_eta_bound), not_sqrt_eta)

    def _add_sample_sizes(self, facts: Facts) -> None:
        settings = self._settings
        single = self._clusters == 1
        common: dict = {
            "policies": len(self._problem.policies),
            "r_star": self._r_star,
            "epsilon": settings.epsilon,
            "delta": settings.delta,
        }
        clustered: dict = common | {
            "clusters": self._clusters,
            "best_cluster_size": self._best_cluster_size,
            "sigma": self._sigma,
        }
        no_second = _when(single, "there is no second cluster")
        facts.add("cluster_gap", lambda: self._gaps[1], no_second)
        facts.add("gap_assumption_holds", lambda: settings.epsilon <= self._gaps[1], no_second)
        facts.add(
            "n_bound",
            lambda: (
                bounds.n_unclustered(sigma=self._sigma, **common)
                if single
                else bounds.n_clustered(**clustered)
            ),
            self._not_papers_method,
        )
        facts.add(
            "n_bound_best_cluster",
            lambda: bounds.n_best_cluster(**clustered),
            self._not_papers_method or no_second,
        )
        facts.add(
            "n_bound_eta",
            lambda: bounds.n_unclustered(sigma=facts.values["sigma_bound_eta"], **common),
            self._not_papers_method or _when(not single, "it is stated for one cluster"),
        )
        cost = facts.values["sum_sigma_sq" if self._weighted else "m_sigma_c_sq"]
        facts.add(
            "n_bound_gap_free",
            lambda: bounds.n_gap_free(sum_sigma_sq=cost, **common),
            self._not_fixed or self._not_ips,
        )

    def at_budget(self, budget: int) -> Facts:
        facts = Facts()
        count = len(self._problem.policies)
        facts.add(
            "regret_bound",
            lambda: bounds.expected_regret_bound(
                budget=budget,
                policies=count,
                clusters=self._clusters,
                best_cluster_size=self._best_cluster_size,
                largest_gap=self._gaps[-1],
                sigma=self._sigma,
                r_star=self._r_star,
            ),
            self._not_papers_method,
        )
        elsewhere = (
            _when(self._settings.problem.name != "lower_bound", "it is for problem=lower_bound")
            or self._not_papers_method
            or _when(self._clusters > 1, "it is stated for one cluster")
            or _when(
                self._settings.epsilon >= self._problem.regrets.max(), "it needs ε below the gap"
            )
        )
        facts.add(
            "failure_lower_bound",
            lambda: bounds.failure_lower_bound(policies=count, budget=budget),
            elsewhere,
        )
        facts.add(
            "failure_exact", lambda: bounds.failure_exact(policies=count, budget=budget), elsewhere
        )
        return facts
