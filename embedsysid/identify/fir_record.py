"""A record as a regression of the output on the inputs' lags."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from embedsysid.errors import InputError
from embedsysid.samples import Floats

MIN_ROWS = 10
MAX_VALUES = 1 << 25  # of the regression matrix
DISPENSABLE = 1 / 3  # the share of the rows, or of an input's movement, that may be lost with early rows


@dataclass(frozen=True)
class Record:
    lags: Floats  # rows by (inputs × taps), the newest lag first, less `centres`
    target: Floats
    known_taps: NDArray[np.intp]  # per row, how many taps meet measured inputs, not assumed ones
    centres: Floats
    variances: Floats  # of the inputs about `centres`; 0 for one that never moves


def regression(X: Floats, y: Floats, length: int, delay: int, offset: bool) -> Record:
    """NaN marks what is missing. Before each unbroken stretch, the inputs are taken as steady."""
    complete, now = ~np.isnan(X).any(axis=1), np.arange(len(X))
    start = np.maximum.accumulate(np.where(complete, 0, now + 1))  # of each row's stretch
    rows = np.flatnonzero(complete & ~np.isnan(y))
    if len(rows) < MIN_ROWS:
        raise InputError(
            f"too few samples: a fit needs at least {MIN_ROWS} rows with every input and the target, "
            f"and there are {len(rows)}"
        )
    known_taps = np.clip(rows - start[rows] - delay + 1, 0, length)
    if not _needs_early_rows(X, rows, known_taps == length, delay):
        rows, known_taps = rows[known_taps == length], known_taps[known_taps == length]
    if len(rows) > (most := MAX_VALUES // (length * X.shape[1])):
        warnings.warn(
            f"the fit uses {most:,} of the {len(rows):,} rows, spread over the record",
            UserWarning,
            stacklevel=3,
        )
        kept = np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))
        rows, known_taps = rows[kept], known_taps[kept]

    at = np.maximum(rows[:, None] - delay - np.arange(length), start[rows, None])
    lags = np.stack([column[at] for column in X.T], axis=1)
    centres = np.zeros(X.shape[1])
    if offset:
        centres = np.where(np.ptp(lags, axis=(0, 2)) > 0, lags.mean(axis=(0, 2)), lags[0, :, 0])
        lags -= centres[:, None]
    variances = np.einsum("rik,rik->i", lags, lags) / (len(rows) * length)
    variances[variances < 1e-200] = 0
    if not variances.any():
        raise InputError(
            "no input moves in the samples before those with a target, so there is no response to fit. "
            "Use a record in which an input changes, and check delay"
        )
    return Record(lags.reshape(len(rows), -1), y[rows], known_taps, centres, variances)


def _needs_early_rows(X: Floats, rows: NDArray[np.intp], full: NDArray[np.bool_], delay: int) -> bool:
    """Whether the rows with every lag measured are too few, or miss too much, as a step near the start."""
    if full.sum() < max((1 - DISPENSABLE) * len(rows), MIN_ROWS):
        return True
    moves = np.nan_to_num(np.diff(X, axis=0, prepend=X[:1])) ** 2
    seen = moves[np.maximum(rows - delay, 0)]
    return bool((seen[~full].sum(axis=0) > DISPENSABLE * seen.sum(axis=0)).any())
