"""`problem=digits` and `problem=classification`, whose classifiers are trained once per sweep."""

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.files.sources import open_table
from cklpe.method.arrays import Floats, Ints
from cklpe.notices import Notices
from cklpe.simulation.classifiers import classification, held_out
from cklpe.sweep.config.built_problem import BuiltProblem, digest_of
from cklpe.sweep.config.costs import refuse_large_problem
from cklpe.tables.features import feature_matrix, typed

_LEAST_ROWS = 20

Labelled = tuple[Floats, Ints, tuple[str, ...]]  # features, each row's class, the classes


def _digits() -> Labelled:
    from sklearn.datasets import load_digits

    return *load_digits(return_X_y=True), tuple("0123456789")


def _read_labelled(path: str, label_title: str, notices: Notices) -> Labelled:
    table = open_table(path, "the table", (label_title,), notices)
    label = table.require(label_title, "Name the column of classes with problem.label_column.")
    columns = [c for c in table.columns if c != label and not table.is_index(c)]
    frame = table.load([label, *columns])
    names = table.names(frame, label)
    classes = names.unique().sort().to_list()
    if len(frame) < _LEAST_ROWS:
        raise InputError(
            f"{table.name} has {len(frame)} rows, too few to train on. Give {_LEAST_ROWS} or more."
        )
    if not 2 <= len(classes) <= len(frame) / 2:
        found = "one class" if len(classes) == 1 else "a different value in most rows"
        raise InputError(
            f"{table.name}: the column {quoted(label_title)} has {found}. Name a column of two "
            "or more classes with problem.label_column."
        )
    cells = typed(frame.select(columns))
    if len({table.title(column) for column in columns}) == len(columns):
        cells = cells.rename(table.title)
    features = feature_matrix(cells, notices)
    if features is None:
        raise InputError(f"{table.name} has no feature that varies. Add columns to predict from.")
    labels = names.replace_strict(classes, range(len(classes)), return_dtype=pl.Int64)
    return features, labels.to_numpy(), tuple(classes)


def load_trained_problem(
    policies: int,
    *,
    seed: int,
    items: int,
    exploration: float,
    table: str | None = None,
    label_column: str = "label",
) -> BuiltProblem:
    """Without a `table`, on the digits that come with scikit-learn."""
    notices = Notices()
    features, labels, classes = _read_labelled(table, label_column, notices) if table else _digits()
    count = held_out(len(labels), items)
    if count < items:
        notices.note(
            f"problem.items={items} is more than half of the {len(labels):,} rows, so {count:,} "
            "are held out."
        )
    refuse_large_problem(table or "digits", policies, count, len(classes))
    rng = np.random.default_rng(seed)
    problem = classification(
        rng, policies, features, labels, classes, items=count, exploration=exploration
    )
    contexts = problem.by_context
    header = problem.shape, classes, contexts.names
    arrays = problem.policies, problem.rewards.means, contexts.features
    return BuiltProblem(problem, digest_of(header, *arrays), notices.texts())
