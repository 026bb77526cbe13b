"""scikit-learn pipelines that take a frame as it is."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from experiments.common.files import InputError
from experiments.tabular.regression import MAX_CATEGORIES

MODELS = {
    "logistic": lambda seed: LogisticRegression(max_iter=1000),
    "forest": lambda seed: RandomForestClassifier(random_state=seed),
    "boosted": lambda seed: HistGradientBoostingClassifier(random_state=seed),
}
MAX_CLASSES = 20


def fit_classifier(
    kind: str, frame: pd.DataFrame, labels: pd.Series, seed: int
) -> Pipeline:
    """Fits a model. It ignores text columns with too many values to be categories."""
    return _fit(MODELS[kind](seed), frame, labels)


def fit_with_restraint(frame: pd.DataFrame, labels: pd.Series, seed: int) -> Pipeline:
    """Fits shallow boosted trees, which stop when a part of the rows gains no more."""
    trees = HistGradientBoostingClassifier(
        max_depth=3,
        max_iter=300 if (can_stop := labels.value_counts().min() >= 5) else 30,
        min_samples_leaf=int(np.clip(len(frame) // 10, 1, 20)),
        l2_regularization=1.0,
        early_stopping=bool(can_stop),
        validation_fraction=0.2,
        n_iter_no_change=5,
        tol=1e-3,
        random_state=seed,
    )
    return _fit(trees, frame, labels)


def free_texts(frame: pd.DataFrame) -> list[str]:
    """Returns the text columns with too many values to be categories."""
    counts = frame.select_dtypes(exclude="number").nunique()
    return list(counts.index[counts > np.clip(len(frame) / 2, 20, MAX_CATEGORIES)])


def check_classes(labels: pd.Series) -> None:
    """Refuses a label with too few or too many values."""
    if not 2 <= labels.nunique() <= MAX_CLASSES:
        raise InputError(
            f"The label {labels.name!r} has {labels.nunique()} different values, but "
            f"needs 2 to {MAX_CLASSES} classes."
        )


def _fit(model: Any, frame: pd.DataFrame, labels: pd.Series) -> Pipeline:
    check_classes(labels)
    numbers = list(frame.select_dtypes("number"))
    texts = list(frame.drop(columns=numbers + free_texts(frame)))
    if not numbers + texts:
        raise InputError("No column beside the label holds numbers or categories.")
    encoder = make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), texts),
    )
    return make_pipeline(encoder, model).fit(frame, labels)
