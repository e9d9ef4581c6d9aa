"""scikit-learn's classifiers with their default settings, on standardised features."""

import warnings
from typing import Any

import numpy as np

CLASSIFIERS = ("all_labels", "labelled_only", "self_training", "label_propagation")


def classify(name: str, x: np.ndarray, labels: np.ndarray, shown: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The classes of the rows `new`. `shown` is `labels` with -1 where the label was removed."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler
    from sklearn.semi_supervised import LabelPropagation, SelfTrainingClassifier

    logistic, everything = LogisticRegression(max_iter=1000), slice(None)
    choices: dict[str, tuple[Any, np.ndarray, Any]] = {
        "all_labels": (logistic, labels, labels >= 0),
        "labelled_only": (logistic, shown, shown >= 0),
        "self_training": (SelfTrainingClassifier(logistic), shown, everything),
        # The default kernel's fixed width makes every weight underflow on many standardised features.
        "label_propagation": (LabelPropagation(kernel="knn"), shown, everything),
    }
    classifier, targets, rows = choices[name]
    scaler = StandardScaler().fit(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return classifier.fit(scaler.transform(x)[rows], targets[rows]).predict(scaler.transform(new))
