"""Policies from fitted models and from functions of the features."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import NameIndex, listed, quoted
from cklpe.notices import Notices
from cklpe.tables.objects.answers import answer_in_order
from cklpe.tables.objects.calling import Form, Function, call, forms_for
from cklpe.tables.objects.rows import GivenRows
from cklpe.tables.policies.choices import Choices, arm_name, as_choices, combine, policy_names
from cklpe.tables.policies.named import LABEL, Policies
from cklpe.tables.policies.probabilities import check_size

# From an answer of (rows, arms, positions), as obp's learners give it, to (rows, arms).
AtPositions = Callable[[np.ndarray], np.ndarray]
_METHODS = ("predict", "predict_proba")


def is_models(source: Any) -> bool:
    return isinstance(source, Mapping) and any(map(_is_model, source.values()))


def _is_model(value: Any) -> bool:
    if hasattr(value, "iloc"):  # whose columns and labels are attributes too
        return False
    return callable(value) or any(callable(getattr(value, m, None)) for m in ("predict", "fit"))


def policies_from_models(
    models: Mapping[str, Any],
    rows: GivenRows,
    contexts: pl.Series,
    notices: Notices,
    at_positions: AtPositions | None = None,
) -> Policies:
    """What each model or function does in `contexts`, which have one of `rows` each."""
    check_size(LABEL, policies=len(models), contexts=len(contexts))
    choices = {}
    stochastic = []
    for name, given in zip(policy_names(models), models.values(), strict=True):
        whose = f"{LABEL}, policy {quoted(name)}"
        function, model = _function_and_model(given, whose)
        fitted_on, first = _as_fitted(model, rows, whose)
        forms = forms_for(rows, first)
        ask = partial(call, function, forms=forms, whose=whose, notices=notices)
        answer = answer_in_order(ask, fitted_on, whose, notices)
        if len(getattr(answer, "shape", ())) == 3:
            answer = (at_positions or partial(_at_only_position, whose=whose))(answer)
        if hasattr(model, "classes_") and function == getattr(model, "predict_proba", None):
            own = _by_class(answer, model.classes_, whose)
            stochastic += [name] if given is model else []
        elif model is None:
            own = _of_function(answer, len(rows), whose, notices)
        else:
            own = as_choices(answer, whose)
        if own.values.ndim == 2:
            check_size(
                LABEL, policies=len(models), contexts=len(contexts), arms=own.values.shape[1]
            )
        choices[name] = own
    if stochastic:
        notices.note(
            f"{LABEL}: {listed(stochastic)} "
            "will draw each arm with the chance that `predict_proba` gives it. For the policy "
            "that always picks the likeliest arm, pass `model.predict`."
        )
    return combine(choices, contexts.cast(pl.String), notices)


def _function_and_model(given: Any, whose: str) -> tuple[Function, Any]:
    """What to call, and the model whose method that is; None for a plain function."""
    if isinstance(given, type) or not _is_model(given):
        raise InputError(
            f"{whose} is {'a class' if isinstance(given, type) else type(given).__name__}. "
            "Give a fitted model, or a function of the features."
        )
    if hasattr(given, "predict_proba") and hasattr(given, "classes_"):
        return given.predict_proba, given
    if hasattr(given, "predict"):
        return given.predict, given
    if not callable(given):
        raise InputError(f"{whose} has no method `predict`. Give a model that predicts an arm.")
    owner = getattr(given, "__self__", None)
    return given, owner if hasattr(owner, "fit") and given.__name__ in _METHODS else None


def _as_fitted(model: Any, rows: GivenRows, whose: str) -> tuple[GivenRows, Form | None]:
    """The features that `model` was fitted on, and their form if it was no frame."""
    wanted = getattr(model, "feature_names_in_", None)
    if wanted is None:
        width = getattr(model, "n_features_in_", None)
        if width not in (None, len(rows.titles)):
            raise InputError(
                f"{whose} was fitted on {width} features without names, but there are "
                f"{len(rows.titles)}: {listed(rows.titles)}. Give just its features, in order, or "
                "fit it on a frame."
            )
        return rows, None if width is None else Form.ARRAY
    index = NameIndex(rows.titles)
    titles = [str(title) for title in wanted]
    columns = []
    for title in titles:
        place = index.find(title)
        if place is None:
            raise InputError(
                f"{whose} was fitted on the feature {quoted(title)}, which is not among "
                f"{listed(rows.titles)}. Add it to the features."
            )
        columns.append(place)
    return rows.only(columns, titles), Form.PANDAS


def _at_only_position(answer: np.ndarray, whose: str) -> np.ndarray:
    if answer.shape[2] != 1:
        raise InputError(
            f"{whose}: found the shape {tuple(answer.shape)}. If the last number is of positions, "
            "give the log as obp's bandit_feedback, which has each round's position."
        )
    return answer[:, :, 0]


def _by_class(answer: Any, classes: Any, whose: str) -> Choices:
    if np.shape(answer)[1:] != (len(classes),):
        raise InputError(f"{whose}: `predict_proba` must give a column for each of `classes_`.")
    arms = [arm_name(label) for label in classes]
    own = as_choices(answer, whose) if hasattr(answer, "columns") else None
    return own if own and set(own.arms or ()) == set(arms) else Choices(arms, np.asarray(answer))


def _of_function(answer: Any, count: int, whose: str, notices: Notices) -> Choices:
    # One arm for all rows. A NumPy scalar is refused, as it is likely an `argmax` without `axis`.
    if type(answer) in (str, int):
        return Choices([arm_name(answer)], np.zeros(count, dtype=np.int32))
    if isinstance(answer, Mapping) and all(np.ndim(chance) == 0 for chance in answer.values()):
        answer = {arm: np.full(count, chance) for arm, chance in answer.items()}
    own = as_choices(answer, whose)
    if own.values.ndim == 1 and np.asarray(answer).dtype == bool:
        notices.note(f"{whose} gives True and False, which were read as the arms 1 and 0.")
        return Choices([str(int(arm == "True")) for arm in own.arms or ()], own.values)
    return own
