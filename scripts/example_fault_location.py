"""Train a plain classifier to locate faults, beside the same classifier on shuffled labels."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

import cosim


def features(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The sag at each generator's bus in the fault's first two frames."""
    x, y = cosim.load_windows(folder, 7, label="bus", split=split, channels=["bus*.vm"], before_event=5)
    return x[:, :5].mean(axis=1) - x[:, 5:].mean(axis=1), y.astype(int)


def accuracies(folder: Path) -> dict[str, float]:
    (x, y), test = features(folder, "train"), features(folder, "test")
    model = make_pipeline(Normalizer(), StandardScaler(), LogisticRegression(C=100, max_iter=2000))
    labels = {"true labels": y, "shuffled labels": np.random.default_rng(0).permutation(y)}
    return {name: model.fit(x, values).score(*test) for name, values in labels.items()}


if __name__ == "__main__":
    dataset = Path(sys.argv[1] if sys.argv[1:] else "results/ieee39-faults")
    cosim.make_dataset("ieee39-faults", dataset)
    for trained_on, accuracy in accuracies(dataset).items():
        print(f"Trained on {trained_on}: {accuracy:.0%} of the test faults are put at the right bus")
