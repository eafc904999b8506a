"""Features that predict the arm: its causes in a log without propensities, and else its effects."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cklpe.files.limits import refuse_past
from cklpe.files.names import listed
from cklpe.method.arrays import Ints
from cklpe.method.cells import Cells
from cklpe.method.estimate.estimators import Estimator, Model
from cklpe.method.estimate.flexible import flexible, scaled, standardised
from cklpe.method.estimate.matrices import WIDE, Matrix, matrix_of
from cklpe.method.estimate.propensity_model import estimate_propensities
from cklpe.method.estimate.weights import realised_propensities
from cklpe.method.infer.balance import ArmPredictors
from cklpe.notices import Notices
from cklpe.practice.checks.survey import Survey
from cklpe.practice.logged import Logged, StandIns
from cklpe.tables.features import Encoded, encoded, refuse_too_many, terms_of
from cklpe.tables.log.extras import names_an_arm

_CAUSE_ALPHA = 0.01  # a false alarm costs a little precision, and raises no doubt
_EFFECT_ALPHA = 0.001
_LEAST_PER_CONTEXT = 4  # rows on average, for arms to be compared within contexts
# The propensity model has a slope for each arm and feature, and its time grows with their number.
_MOST_SLOPES = 200_000


@dataclass(frozen=True)
class Screened:
    logged: Logged
    left_out: list[str]  # the titles of features that nothing adjusts for


def screen_features(logged: Logged, estimator: Estimator, notices: Notices) -> Screened:
    """Causes go into the propensities, and effects are kept from the reward model."""
    frame = logged.inputs.row_features
    if frame is None or logged.inputs.policy_columns or not np.ptp(logged.cells.arm):
        return Screened(logged, [])
    by_chance = logged.randomized or logged.has_given_propensities
    has_model = estimator.model is Model.FITTED
    if by_chance and not has_model:
        return Screened(logged, [])
    features = encoded(frame, Notices())
    if has_model and logged.inputs.reward_model is None:  # rather now than after these tests
        refuse_too_many(features, len(frame))
    if by_chance:
        return _without_effects(logged, frame, features, notices)
    if estimator.model is Model.PAIR_MEANS or not features or logged.chose_contexts:
        return Screened(logged, frame.columns)
    cells = _weighted(logged)
    assert cells.row is not None
    plain = terms_of(features)
    terms = flexible(plain, cells.row)
    if not ArmPredictors(cells).any_among(terms, _CAUSE_ALPHA):
        return Screened(with_overall_shares(logged), [])
    refuse_too_many(features, len(frame))
    _refuse_many_slopes(cells, len(plain))
    if len(plain) > WIDE:  # so many have no bends, and may be sparse
        terms = [scaled(term, cells.row) for term in plain]
    widths = sorted({len(plain), len(terms)})  # without the bends and products, and with them
    candidates = [matrix_of(terms[:width], len(frame)) for width in widths]
    return Screened(_with_estimated_propensities(logged, candidates, cells.context, notices), [])


def _refuse_many_slopes(cells: Cells, features: int) -> None:
    arms = int(np.count_nonzero(np.bincount(cells.arm)))
    refuse_past(
        _MOST_SLOPES,
        arms * features,
        f"Estimating propensities for {arms:,} arms × {features:,} features",
        "Add a column `propensity`, or give only the features that helped to decide the arm. If "
        "chance alone decided it, give --randomized.",
    )


def with_overall_shares(logged: Logged) -> Logged:
    """Takes each arm's share of all the rows as its propensity, which needs a randomised log.

    This is only for logs without propensities in which no context got several arms.
    """
    if logged.has_propensities or logged.compares_arms:
        return logged
    shares = logged.by_arm.plain.mass / logged.cells.size
    propensities = shares[logged.cells.arm]
    return logged.standing_in(StandIns.SHARES, propensities, lambda survey: survey.inverse)


def _weighted(logged: Logged) -> Cells:
    """The rows with the weights known so far; in one context, if theirs have too few rows each."""
    cells = logged.cells
    if _LEAST_PER_CONTEXT * np.count_nonzero(np.bincount(cells.context)) > cells.count.sum():
        cells = replace(cells, context=np.zeros_like(cells.arm))
    if not logged.has_propensities:
        cells = cells.with_propensities(realised_propensities(cells))
    return cells


def _without_effects(
    logged: Logged, frame: pl.DataFrame, features: list[Encoded], notices: Notices
) -> Screened:
    """Drops the features that predict the arm, in a log where chance decided it.

    They must be effects of the arm. A reward model would credit the arm's own effect to them.
    """
    cells = _weighted(logged)
    assert cells.row is not None
    predictors = ArmPredictors(cells)
    effects = []
    for feature in features:
        terms = [standardised(term, cells.row) for term in feature.terms]
        if predictors.any_among(terms, _EFFECT_ALPHA / frame.width):
            effects.append(feature.title)
    if not effects:
        return Screened(logged, [])
    notices.warn(
        f"The reward model leaves out {listed(effects)}. Chance decided the arm, so what predicts "
        "the arm must have come after it, and would bias the model."
    )
    kept = pl.DataFrame([column for column in frame if column.name not in effects])
    inputs = replace(logged.inputs, row_features=kept if kept.width else None)
    return Screened(replace(logged, inputs=inputs), effects)


def _with_estimated_propensities(
    logged: Logged, candidates: list[Matrix], contexts: Ints, notices: Notices
) -> Logged:
    cells = logged.cells
    strata = [contexts] if contexts.any() else []
    if logged.stand_ins is StandIns.PERIODS:
        strata.append(cells.batch)
    found = estimate_propensities(cells, candidates, strata, len(logged.policies.arms))
    notices.note(
        "The log has no propensities, so they were estimated from the features. If chance alone "
        "decided the arm, give --randomized."
    )
    inverses = np.ones(sum(log.row_count for log in logged.logs))
    inverses[cells.row] = 1 / found.propensities
    logged = logged.standing_in(
        StandIns.FEATURES, found.propensities, lambda survey: inverses[_rows_of(survey, logged)]
    )
    return replace(logged, out_of_reach=found.out_of_reach)


def _rows_of(survey: Survey, logged: Logged) -> Ints:
    """(R,): as a cell's `row` counts them, which passes over the rows that name no arm."""
    named = np.concatenate([names_an_arm(source) for source in logged.inputs.sources])
    return np.cumsum(named)[survey.position] - 1
