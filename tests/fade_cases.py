"""Regression problems that are hard for a direct search, for the tests and the study of fADE."""

import numpy as np

KINDS = ("plain", "correlated", "outliers", "leverage", "raw units", "stuck", "quantised", "regime change")


def problem(kind, rows, m, seed):
    """X and y for m coefficients, the intercept included."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, m - 1))
    if kind != "plain":
        X = rng.normal(size=(rows, 1)) + X * (0.01 if kind == "correlated" else 0.3)
    y = 3 + X @ rng.normal(size=m - 1) + 0.1 * rng.standard_t(3, rows)
    if kind == "outliers":
        y += (rng.random(rows) < 0.2) * rng.normal(20, 50, rows)
    elif kind == "leverage":
        X += (rng.random(X.shape) < 0.01) * rng.normal(0, 100, X.shape)
    elif kind == "raw units":
        X = (X + 100) * np.geomspace(1e3, 1e-5, m - 1)
    elif kind == "stuck":
        X[rows // 3 :, 0] = 4.7
        X[:, -1] = X[:, (m - 1) // 2]
    elif kind == "quantised":
        X, y = np.round(2 * X), np.round(y)
    elif kind == "regime change":
        y[rows // 2 :] += 5 + X[rows // 2 :] @ rng.normal(size=m - 1)
    return X, y
