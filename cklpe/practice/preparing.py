"""From checked logs to the `Data` that an estimator takes, or an error that says what it lacks."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, fold
from cklpe.method.arrays import Ints, sum_by
from cklpe.method.behavior import Exposure
from cklpe.method.cells import Cells
from cklpe.method.data import Data, Features
from cklpe.method.estimate.cross_fitting import Predictions
from cklpe.method.estimate.estimators import ESTIMATORS, Model, Propensities, uses_folds
from cklpe.method.estimate.flexible import flexible
from cklpe.method.estimate.levels import drifting_levels
from cklpe.method.estimate.matrices import Term, matrix_of
from cklpe.notices import Notices
from cklpe.practice.inputs import Inputs
from cklpe.practice.logged import Logged, StandIns
from cklpe.tables.features import encoded, refuse_too_many, terms_of
from cklpe.tables.log.extras import given_features
from cklpe.tables.objects.described import Described

# Printed propensities this close to summing to 1 leave no room for another arm.
_WHOLE_AS_PRINTED = 1e-3


def default_estimator(logged: Logged, notices: Notices) -> str:
    inputs = logged.inputs
    if inputs.has_covariates:
        has_model = inputs.row_features is not None or inputs.reward_model is not None
        return (
            "dr" if logged.has_propensities or has_model or inputs.policy_columns else "arm_means"
        )
    if inputs.policy_columns:
        return "snips"
    if not logged.has_propensities and any(
        log.cells.merged("arm").propensities_vary for log in logged.logs
    ):
        raise InputError(
            "Some logs have no propensities, while in others they vary within an arm. Add them, "
            "or choose --estimator arm_means if rewards depend on the arm alone."
        )
    if not logged.propensities_vary:
        return "arm_means"
    # Under drift, snips would judge a policy that the batches dropped by their first level.
    if drifting_levels(Data(logged.policies.table, logged.cells, successive=logged.successive)):
        return "arm_means"
    notices.note(
        "Propensities vary within an arm, so snips is used. If that is only because of a plan's "
        "clusters or batches, and rewards did not drift, --estimator arm_means is more precise."
    )
    return "snips"


def prepare(logged: Logged, name: str, notices: Notices) -> Data:
    """For the estimator of that `name`."""
    inputs = logged.inputs
    estimator = ESTIMATORS[name]
    if inputs.policy_columns and name in ("dm", "arm_means"):
        raise InputError(
            f"{name} needs each policy's probability of every arm, which --policy-columns "
            "does not give. Use --estimator snips or dr."
        )
    if not logged.has_propensities:
        _check_stand_ins(logged, name, notices)
    model = _reward_model(logged)
    features = Features()
    if uses_folds(estimator, logged.policies.table.shape[1]) and not isinstance(model, Predictions):
        used = inputs
        if estimator.model is Model.PAIR_MEANS:  # whose noise no feature of a row can lessen
            used = replace(inputs, row_features=None, reward_model=None)
        decide = logged.stand_ins is StandIns.FEATURES and model is None
        features = features_of(used, notices, decide_the_arm=decide)
    own = estimator.propensities is Propensities.OWN
    return Data(
        policies=logged.policies.table,
        cells=logged.cells,
        has_propensities=logged.has_propensities,
        shares=inputs.shares,
        chosen_contexts=logged.chose_contexts,
        exposure=_exposure(logged, notices, required=name == "pooled"),
        adaptive=logged.maybe_adaptive,
        successive=logged.successive,
        clusters=_own_clusters(logged, notices) if own else None,
        features=features,
        reward_model=model,
        logged_probabilities=inputs.policy_columns.at if inputs.policy_columns else None,
    )


def features_of(inputs: Inputs, notices: Notices, *, decide_the_arm: bool = False) -> Features:
    """If those of the rows helped to `decide_the_arm`, they come with bends and products."""
    tables = inputs.contexts.features if inputs.contexts else None, inputs.row_features
    contexts, rows = (pl.DataFrame() if table is None else table for table in tables)
    of_contexts = encoded(contexts, notices)
    of_rows = encoded(rows, notices)
    if inputs.reward_model is None:
        refuse_too_many(of_contexts + of_rows, len(rows if of_rows else contexts))
    row_terms = terms_of(of_rows)
    if decide_the_arm:
        row_terms += flexible(row_terms, np.arange(len(rows)))[len(row_terms) :]

    def matrix(terms: list[Term], table: pl.DataFrame) -> Any:
        return matrix_of(terms, len(table)) if terms else None

    features = Features(
        of_contexts=matrix(terms_of(of_contexts), contexts),
        of_rows=matrix(row_terms, rows),
        decide_the_arm=decide_the_arm and bool(row_terms),
    )
    if inputs.reward_model is None or not (contexts.width or rows.width):
        return features
    described = _as_given(inputs, contexts.columns, rows.columns)
    return replace(features, as_given=described, are_numbers=described.are_numbers)


def _as_given(inputs: Inputs, of_contexts: list[str], of_rows: list[str]) -> Described:
    """The features of these titles, which are those that the checks have left in."""
    given = inputs.contexts.given_rows if inputs.contexts else None
    return Described(
        given().as_pandas()[of_contexts] if given and of_contexts else None,
        given_features(inputs.sources, of_rows).as_pandas() if of_rows else None,
    )


def _check_stand_ins(logged: Logged, name: str, notices: Notices) -> None:
    """Whether the arms' shares of the rows can stand in for the missing propensities."""
    inputs = logged.inputs
    by_weights_alone = name in ("ips", "snips", "pooled") and not inputs.has_covariates
    if by_weights_alone or inputs.policy_columns:
        raise InputError(
            f"{'--policy-columns' if inputs.policy_columns else name} needs propensities for every "
            "row. Give --propensity-column or --plan. If the choice of arm depended on neither the "
            "user nor the time, --estimator arm_means needs none."
        )
    if not logged.compares_arms:
        raise InputError(
            "The log has no propensities, and no context in which several arms were played. "
            "Add a column `propensity`: the probability that each row's arm was played with. "
            "Or give --randomized, if chance alone decided the arm; or --features, for what did."
        )
    if inputs.in_contexts:
        notices.note(
            "With no propensities, each arm's share of the rows in its context stands in for them."
        )


def _exposure(logged: Logged, notices: Notices, *, required: bool) -> Exposure | None:
    """The behavior policies, from their plans or, if `required`, from the rows too."""
    if not logged.has_propensities or not (logged.follows_plans or required):
        return None
    if not logged.plans and not logged.propensities_vary:  # one behavior, whatever the logs name
        return None
    _, context_count, arm_count = logged.policies.table.shape
    cells = logged.cells.merged("batch", "context", "arm")
    parts = []
    for places in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(cells.batch)) + 1):
        own = cells[places]
        planned = logged.planned.get(logged.behavior_names[own.batch[0]] or "")
        if planned:
            parts.append(planned.exposure(arm_count, own.size))
        elif _shows_its_behavior(own, logged):
            everywhere = np.ones(context_count)
            propensities = 1 / own.least_inverse
            parts.append(
                Exposure.of(own.pairs(arm_count), propensities, everywhere, arm_count, own.size)
            )
        elif logged.inputs.has_covariates:  # over which few logs could show a behavior in full
            notices.note("The log does not show its behavior policies in full, so pooled is ips.")
            return None
        else:
            raise InputError(
                "pooled needs every behavior policy in full, and the log does not show them. "
                "Give each plan with --plan, or use --estimator snips."
            )
    return Exposure.joined(parts)


def _shows_its_behavior(batch: Cells, logged: Logged) -> bool:
    """Whether a batch's cells, one for each pair, give its propensity of every pair in the logs."""
    if batch.propensities_vary or logged.chose_contexts:
        return False
    count = logged.policies.table.shape[1]
    arms_in_batch = np.bincount(batch.context, minlength=count)
    arms_in_logs = np.bincount(logged.by_pair.context, minlength=count)
    sums_to_one = sum_by(batch.context, 1 / batch.least_inverse, count) > 1 - _WHOLE_AS_PRINTED
    return bool(((arms_in_batch == arms_in_logs) | sums_to_one).all())


def _own_clusters(logged: Logged, notices: Notices) -> Ints | None:
    """Each policy's batch, if the rows are those of one plan with several behavior policies."""
    if len(logged.plans) != 1 or len(logged.planned) == 1 or not logged.follows_plans:
        return None
    (plan,) = logged.plans
    index = NameIndex(plan.policies)
    places = [index.find(name) for name in logged.policies.names]
    same_names = None not in places and len(set(places)) == len(plan.policies)
    if not same_names or logged.policies.table.context_free() is None:
        notices.note("These are not the plan's policies, so each is judged on all the rows.")
        return None
    batches = {name: batch for batch, name in enumerate(logged.behavior_names)}
    by_cluster = np.array([batches.get(fold(name), -1) for name in plan.behavior_names])
    return by_cluster[plan.clusters[np.array(places)]]


def _reward_model(logged: Logged) -> Any:
    """The user's scikit-learn estimator as it is, or their predictions once checked."""
    inputs = logged.inputs
    model = inputs.reward_model
    if model is None or hasattr(model, "fit"):
        return model
    _, contexts, arms = logged.policies.table.shape
    rows = sum(log.row_count for log in logged.logs)
    if hasattr(model, "keys") or hasattr(model, "columns"):  # a column per arm, by name
        titles = list(getattr(model, "columns", model))
        by_arm = {logged.policies.arm_index.find(str(title)): title for title in titles}
        model = np.transpose([model[by_arm[arm]] for arm in range(arms) if arm in by_arm])
    try:
        values = np.ascontiguousarray(model, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    values = values[:, None] if values.ndim == 1 and inputs.policy_columns else values
    if values.shape not in ((rows, arms), (contexts, arms)) or not np.isfinite(values).all():
        raise InputError(
            f"reward_model must be a scikit-learn regressor, or finite predictions with a column "
            f"for each of the {arms:,} arms and a row for each of the log's {rows:,} rows or of "
            f"the {contexts:,} contexts."
        )
    by_row = len(values) == rows and not inputs.by_row
    return Predictions(values if logged.sign > 0 else -values, by_row=by_row)
