"""scikit-learn pipelines that take a frame as it is."""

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
    if not 2 <= labels.nunique() <= MAX_CLASSES:
        raise InputError(
            f"The label {labels.name!r} has {labels.nunique()} different values, but "
            f"needs 2 to {MAX_CLASSES} classes."
        )
    numbers = list(frame.select_dtypes("number"))
    counts = frame.drop(columns=numbers).nunique()
    texts = list(counts.index[counts <= np.clip(len(frame) / 2, 20, MAX_CATEGORIES)])
    if not numbers + texts:
        raise InputError("No column beside the label holds numbers or categories.")
    encoder = make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), texts),
    )
    return make_pipeline(encoder, MODELS[kind](seed)).fit(frame, labels)
