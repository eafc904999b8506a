import re

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cklpe import InputError
from cklpe.notices import Notices
from cklpe.tables.objects.labels import RowLabels
from cklpe.tables.objects.rows import GivenRows
from cklpe.tables.policies.models import is_models, policies_from_models

FEATURES = pl.DataFrame({"age": [20.0, 30, 60, 70], "visits": [1.0, 0, 1, 0]})
LABELS = ["mail", "mail", "call", "call"]


def read(**models):
    assert is_models(models)
    rows = GivenRows(FEATURES, RowLabels(4))
    notes = Notices()
    return policies_from_models(models, rows, pl.Series(list("wxyz")), notes), notes


def test_a_classifier_draws_from_its_probabilities_and_its_predict_picks():
    frame = FEATURES.select("visits", "age").to_pandas()
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(frame, LABELS)
    ridge = RidgeClassifier().fit(FEATURES.to_numpy(), LABELS)
    found, notes = read(soft=model, hard=model.predict, ridge=ridge, same=model.predict_proba)
    assert found.arms == ["call", "mail"]
    soft, hard = model.predict_proba(frame), np.eye(2)[[1, 1, 0, 0]]
    np.testing.assert_allclose(found.table.values, [soft, hard, hard, soft])
    assert "'soft' will draw" in notes.texts()[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.where(x["age"] > 40, 1, 0),
        lambda x: x[:, 0] > 40,
        lambda x: x.select(pl.col("age") // 50),
        lambda x: x.sort_values("visits").age // 50,
        lambda x: np.eye(2)[[0, 0, 1, 1]],
        lambda x: {1: x["age"] > 40, 0: x["age"] <= 40},
    ],
)
def test_functions_in_every_style(function):
    found, _ = read(rule=function)
    assert (found.arms, found.table.dense()[0, :, 1].tolist()) == (["0", "1"], [0, 0, 1, 1])


def test_arms_are_the_union_and_name_untitled_columns():
    found, notes = read(
        mail=lambda x: "mail",
        call=lambda x: {"call": 1.0},
        mix=lambda x: np.tile([0.2, 0.8], (len(x), 1)),
    )
    assert found.arms == ["mail", "call"]
    assert found.table.values[:, 0].tolist() == [[1, 0], [0, 1], [0.8, 0.2]]
    assert "the arms 'call', 'mail' in that order" in notes.texts()[0]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogisticRegression(), "is not fitted"),
        (make_pipeline(StandardScaler(), LogisticRegression()), "is not fitted"),
        (LogisticRegression, "is a class"),
        (RidgeClassifier().fit(FEATURES.rename({"age": "x"}).to_pandas(), LABELS), "feature 'x'"),
        (RidgeClassifier().fit(np.eye(4), LABELS), "fitted on 4 features"),
        (LinearRegression().fit(FEATURES.to_numpy(), [0.1, 0.2, 0.4, 0.9]), "look like scores"),
        (lambda x: [0, 1], "2 rows for 4 contexts"),
        (lambda x: np.argmax(x), "the shape ()"),
        (lambda x: None, "the shape ()"),
        (lambda x: np.ones((4, 2)), "context 'w': the probabilities sum to 2"),
        (lambda x: x["income"], "KeyError: 'income'"),
    ],
)
def test_faults_name_the_policy(model, message):
    with pytest.raises(InputError, match=f"policy 'bad'.*{re.escape(message)}"):
        read(bad=model)
