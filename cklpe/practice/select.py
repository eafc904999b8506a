"""`select`: from logs to the winner, and how sure that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from cklpe.errors import InputError, suggest
from cklpe.files.names import NameIndex
from cklpe.method.estimate.weight_transforms import CONTEXT_ESTIMATORS
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.ranking import Ranking, rank
from cklpe.method.inference.stopping import standing
from cklpe.notices import Kind, Notices
from cklpe.practice.analysis import ESTIMATOR_NAMES, Analysis, analyse
from cklpe.practice.arguments import Plans, Source, as_list, as_logs, check_between, check_choice
from cklpe.practice.reading import check_logs, read_data
from cklpe.practice.setting import ContextOptions, read_setting
from cklpe.practice.words.verdict import verdict, warnings
from cklpe.tables.log.roles import LogOptions
from cklpe.tables.plans import Plan, read_plan

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Selection:
    """The ranking of the policies, best first, and how sure it is."""

    best: str
    verdict: str  # in plain words
    regret_bound: float | None  # allows for having picked among N; None if withheld
    estimator: str
    confidence: float
    finite_sample: bool
    samples: int
    # policy, value, lower, upper, could_be_best, effective_sample_size, largest_weight,
    # unseen_mass, withheld (the reason for a missing interval); with a baseline also lift,
    # lift_lower and lift_upper
    policies: pl.DataFrame = field(repr=False)
    warnings: list[str]  # about what the data can support; the doubts come first
    notes: list[str] = field(repr=False)  # about how the input was read
    doubts: list[str] = field(default_factory=list, repr=False)  # the verdict spells them out
    minimize: bool = False
    baseline: str | None = None
    anytime: bool = False
    epsilon: float | None = None
    done: bool | None = None  # with anytime: whether `best` is certified to be within epsilon, or 0
    samples_to_go: int | None = None  # with epsilon: roughly, if they are like those so far

    def to_dict(self) -> dict[str, Any]:
        """What `cklpe select --json` prints."""
        return vars(self) | {"policies": self.policies.to_dicts(), "format_version": FORMAT_VERSION}


def select(
    policies: Source | None = None,
    log: Source | list[Source] | None = None,
    *,
    plan: Plans = None,
    estimator: str | None = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    anytime: bool = False,
    epsilon: float | None = None,
    baseline: str | int | None = None,
    minimize: bool | None = None,
    blank_reward: Literal["skip", "zero"] | None = None,
    arm_column: str = "arm",
    reward_column: str = "reward",
    propensity_column: str | None = None,
    count_column: str | None = None,
    trials_column: str | None = None,
    weight_column: str | None = None,
    unit_column: str | None = None,
    context_column: str | None = None,
    contexts: Source | None = None,
    features: Sequence[str] | None = None,
    policy_columns: Sequence[str] | None = None,
    reward_model: "BaseEstimator | np.ndarray | None" = None,
    threshold: float | None = None,
) -> Selection:
    """Rank `policies` on the data in `log`.

    An option that says what a row means is left to the checks by default. A column's title may
    be "", which says that the log has no such column.

    Args:
        policies: A path, a polars or pandas frame, an (N, K) or (N, X, K) array, a dict of fitted
            models or functions of the features, or obp's `action_dist`.
        log: A path, a frame, a dict of columns, a list of records, or an array with the columns
            arm, reward and maybe propensity; or a list of these; or obp's `bandit_feedback`.
        plan: The `Plan` that the log followed, or its folder; or a list of these.
        estimator: By default `arm_means`; `snips` if propensities vary within an arm; `dr` with
            contexts and propensities.
        confidence: Of each interval, and of the regret bound.
        reward_range: (lowest, highest) possible reward, for finite-sample intervals.
        anytime: Whether all statements must hold however often one looks.
        epsilon: Regret that does not matter. The result then says whether one is `done`. It implies
            `anytime`.
        baseline: The policy over which each one's lift is given.
        minimize: Whether lower is better. Values keep their sign.
        blank_reward: Whether a row with a blank reward is left out, or counts as 0.
        propensity_column: The probability that the row's arm had of being played.
        count_column: The row stands for that many identical samples.
        trials_column: The reward is the number of successes in that many trials.
        weight_column: The row was kept with chance 1 / weight.
        unit_column: Rows that share it, such as a user's, are not independent.
        context_column: The row's context; by default `context`.
        contexts: The table of `context`, maybe `share`, and features.
        features: Columns of the log for the reward model, and for policies that are models.
        policy_columns: In place of `policies`: each is a policy's probability of the logged arm.
        reward_model: A scikit-learn regressor, of which copies are cross-fitted; or predictions
            that were not fitted to this log, with a row per log row or context and a column per
            arm. A frame's columns are matched to the arms by name.
        threshold: τ of `switch_dr` or λ of `shrunk_dr`; by default chosen on the data.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATOR_NAMES)
    check_between("confidence", confidence, 0.5, 1)
    if epsilon is not None:
        check_between("epsilon", epsilon, 0)
    if threshold is not None and threshold != math.inf:
        check_between("threshold", threshold, 0)
    if policy_columns is not None and log is None:
        policies, log = None, policies
    if not (logs := as_logs(log)):
        raise InputError("No log was given. Give at least one.")
    options = LogOptions(
        arm_column,
        reward_column,
        propensity_column,
        count_column,
        trials_column,
        weight_column,
        unit_column,
        minimize,
        blank_reward,
    )
    check_logs(logs, options)
    notices = Notices()
    extras = ContextOptions(contexts, context_column, features, policy_columns, reward_model)
    setting = read_setting(policies, logs, options, extras, notices)
    base = None if baseline is None else _find_baseline(str(baseline), setting.policies.names)
    plans = [given if isinstance(given, Plan) else read_plan(given) for given in as_list(plan)]
    data, setting = read_data(
        setting, plans, options, notices, keep_rows=estimator in CONTEXT_ESTIMATORS
    )
    looking = Looking(bool(anytime or epsilon), epsilon and float(epsilon), reward_range)
    analysis = analyse(
        data, setting, plans, notices, looking, estimator=estimator, threshold=threshold
    )
    return selection_of(analysis, notices, confidence, base)


def selection_of(
    analysis: Analysis, notices: Notices, confidence: float, baseline: int | None = None
) -> Selection:
    data, merits, names = analysis.data, analysis.merits, analysis.data.policies.names
    ranking = rank(
        analysis.estimates, confidence, best=int(np.nanargmax(merits)), baseline=baseline
    )
    looking, samples, to_go = analysis.looking, round(data.evidence.samples.sum()), None
    within = ranking.regret_bound <= (looking.epsilon or 0)
    if looking.epsilon:
        found = standing(analysis.estimates, ranking.best, looking.epsilon, 1 - confidence)
        to_go = 0 if within else max(_roughly(found.samples_to_go(samples)), 1)
    return Selection(
        best=names[ranking.best],
        verdict=verdict(
            ranking, data, confidence, notices.texts(Kind.DOUBT), looking.epsilon, to_go
        ),
        regret_bound=None if math.isnan(ranking.regret_bound) else ranking.regret_bound,
        estimator=analysis.estimator,
        confidence=float(confidence),
        finite_sample=looking.reward_range is not None,
        samples=samples,
        policies=_table(ranking, names, data.sign)[np.argsort(-merits, kind="stable")],
        warnings=notices.texts(Kind.DOUBT)
        + warnings(ranking, data, analysis.estimator)
        + notices.texts(Kind.WARNING),
        notes=notices.texts(Kind.NOTE),
        doubts=notices.texts(Kind.DOUBT),
        minimize=data.sign < 0,
        baseline=None if baseline is None else names[baseline],
        anytime=looking.anytime,
        epsilon=looking.epsilon,
        done=within and not notices.texts(Kind.DOUBT) if looking.anytime else None,
        samples_to_go=to_go,
    )


def _roughly(count: float) -> int:
    return math.ceil(float(f"{min(count, 1e18):.2g}"))


def _find_baseline(name: str, names: list[str]) -> int:
    place = NameIndex(names).find(name)
    if place is None:
        raise InputError(
            f"The baseline {name!r} is not one of the policies. {suggest(name, names)}"
        )
    return place


def _table(ranking: Ranking, names: list[str], sign: float) -> pl.DataFrame:
    def signed(titles: list[str], value: Any, lower: Any, upper: Any) -> dict[str, Any]:
        columns = (value, lower, upper) if sign > 0 else (0.0 - value, 0.0 - upper, 0.0 - lower)
        return dict(zip(titles, columns, strict=True))

    columns = {
        "policy": names,
        **signed(["value", "lower", "upper"], ranking.values, ranking.lower, ranking.upper),
        "could_be_best": ranking.could_be_best,
        "effective_sample_size": ranking.diagnostics.effective_samples,
        "largest_weight": ranking.diagnostics.largest_weight,
        "unseen_mass": ranking.diagnostics.unseen_mass,
        "withheld": pl.Series(ranking.withheld.tolist(), dtype=pl.String),
    }
    if ranking.lifts is not None:
        columns |= signed(["lift", "lift_lower", "lift_upper"], *ranking.lifts)
    return pl.DataFrame(columns).fill_nan(None)
