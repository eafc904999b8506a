"""Policies from fitted scikit-learn models and from functions of the features."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError, describe
from cklpe.files.names import NameIndex, listed, quoted
from cklpe.notices import Notices
from cklpe.tables.policies.choices import Choices, arm_name, as_choices, combine, policy_names
from cklpe.tables.policies.named import LABEL, Policies
from cklpe.tables.policies.probabilities import check_size


def is_models(source: Any) -> bool:
    return isinstance(source, Mapping) and any(map(_is_model, source.values()))


def _is_model(value: Any) -> bool:
    return callable(value) or any(callable(getattr(value, m, None)) for m in ("predict", "fit"))


def policies_from_models(
    models: Mapping[str, Any], features: pl.DataFrame, contexts: pl.Series, notices: Notices
) -> Policies:
    """What each model or function does in `contexts`, which have a row of `features` each.

    A model gets a pandas frame of its `feature_names_in_`, or else all features as an array.
    A function is called with a pandas frame of all rows; if it raises, with a NumPy array; and if
    it raises again, with a polars frame.
    """
    check_size(LABEL, policies=len(models), contexts=len(contexts))
    choices = {}
    stochastic = []
    for name, model in zip(policy_names(models), models.values(), strict=True):
        whose = f"{LABEL}, policy {quoted(name)}"
        owner = getattr(model, "__self__", None)
        if isinstance(model, type) or not _is_model(model):
            raise InputError(
                f"{whose} is {'a class' if isinstance(model, type) else type(model).__name__}. "
                "Give a fitted model, or a function of the features."
            )
        if hasattr(model, "predict_proba") and hasattr(model, "classes_"):
            own = _ask_model(model, "predict_proba", features, whose)
            stochastic.append(name)
        elif hasattr(model, "predict") or not callable(model):
            own = _ask_model(model, "predict", features, whose)
        elif hasattr(owner, "fit") and model.__name__ in ("predict", "predict_proba"):
            own = _ask_model(owner, model.__name__, features, whose)
        else:
            own = _ask_function(model, features, whose, notices)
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


def _ask_model(model: Any, method: str, features: pl.DataFrame, whose: str) -> Choices:
    given = _as_fitted(model, features, whose)
    try:
        answer = getattr(model, method)(given)
    except Exception as error:
        if type(error).__name__ == "NotFittedError":
            raise InputError(f"{whose} is not fitted. Call its `fit` first.") from error
        raise InputError(
            f"{whose}: `{method}` failed with {describe(error)}. It got the features "
            f"{listed(list(getattr(given, 'columns', features.columns)))}."
        ) from error
    own = as_choices(answer, whose)
    if method == "predict" or not hasattr(model, "classes_"):
        return own
    if np.shape(answer)[1:] != (len(model.classes_),):
        raise InputError(f"{whose}: `predict_proba` must give a column for each of `classes_`.")
    return Choices([arm_name(label) for label in model.classes_], np.asarray(answer))


def _as_fitted(model: Any, features: pl.DataFrame, whose: str) -> Any:
    """The features in the form that `model` was fitted on."""
    wanted = getattr(model, "feature_names_in_", None)
    if wanted is None:
        if getattr(model, "n_features_in_", features.width) != features.width:
            raise InputError(
                f"{whose} was fitted on {model.n_features_in_} features without names, but there "
                f"are {features.width}: {listed(features.columns)}. Give just its features, in "
                "order, or fit it on a frame."
            )
        return features.to_numpy(writable=True)
    index = NameIndex(features.columns)
    columns = []
    for title in map(str, wanted):
        place = index.find(title)
        if place is None:
            raise InputError(
                f"{whose} was fitted on the feature {quoted(title)}, which is not among "
                f"{listed(features.columns)}. Add it to the features."
            )
        columns.append(features.to_series(place).alias(title))
    return pl.DataFrame(columns).to_pandas()


def _ask_function(
    function: Callable[[Any], Any], features: pl.DataFrame, whose: str, notices: Notices
) -> Choices:
    answer = _call(function, features, whose)
    # One arm for all rows. A NumPy scalar is refused, as it is likely an `argmax` without `axis`.
    if type(answer) in (str, int):
        return Choices([arm_name(answer)], np.zeros(len(features), dtype=np.int32))
    if hasattr(answer, "sort_index") and set(answer.index) == set(range(len(features))):
        answer = answer.sort_index()  # the function may have sorted or grouped the rows
    if isinstance(answer, Mapping) and all(np.ndim(chance) == 0 for chance in answer.values()):
        answer = {arm: np.full(len(features), chance) for arm, chance in answer.items()}
    own = as_choices(answer, whose)
    if own.values.ndim == 1 and np.asarray(answer).dtype == bool:
        notices.note(f"{whose} gives True and False, which were read as the arms 1 and 0.")
        return Choices([str(int(arm == "True")) for arm in own.arms or ()], own.values)
    return own


def _call(function: Callable[[Any], Any], features: pl.DataFrame, whose: str) -> Any:
    forms: dict[str, Callable[[], Any]] = {
        "a pandas frame": features.to_pandas,
        "a NumPy array": lambda: features.to_numpy(writable=True),
        "a polars frame": features.clone,
    }
    errors: dict[str, Exception] = {}
    for form, build in forms.items():
        try:
            return function(build())
        except Exception as error:
            errors[form] = error
    tried = "; ".join(f"on {form}, {describe(error)[:150]}" for form, error in errors.items())
    raise InputError(
        f"{whose} failed: {tried}. It gets all rows at once, with the features "
        f"{listed(features.columns)}."
    ) from errors["a pandas frame"]
