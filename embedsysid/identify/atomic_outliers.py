"""Tell wrong outputs from a model's own errors."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from embedsysid.identify.atomic_modes import Modes
from embedsysid.identify.atomic_record import Record, Runs
from embedsysid.identify.atoms import Indices

FEWEST = 20  # outputs, to judge any by the rest
NEIGHBOURS = 3  # to each side
OUTLYING = 6.0  # robust standard deviations of the error
HARMLESS = 0.25  # standard deviations of the target
MOST = 0.25  # share of the outputs; more than that are not exceptions


def wrong_outputs(modes: Modes, runs: Runs) -> Indices:
    """The samples whose error stands far out from their neighbours'. A lasting error is the model's.

    `runs` has all outputs, also those that the fit left out, so one that was doubted wrongly comes back.
    """
    record, none = Record(runs, modes.record.structure), np.empty(0, np.intp)
    if len(record.used) < FEWEST:
        return none
    measured = runs.target[record.used]
    errors = measured - modes.estimates(record)
    windows = sliding_window_view(np.pad(errors, NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)
    spikes = np.abs(errors - np.median(windows, axis=1))
    limit = OUTLYING * 1.4826 * np.median(np.abs(errors - np.median(errors)))
    plain = measured[spikes <= limit]
    if len(plain) < FEWEST or not np.ptp(plain):
        return none
    # A delay can hide a wild value at the start of a run, where there is no error to judge it by.
    wrong = np.abs(runs.target - plain.mean()) > OUTLYING * np.ptp(plain)
    wrong[record.used] = spikes > max(limit, HARMLESS * plain.std())
    return np.flatnonzero(wrong) if wrong.sum() <= MOST * len(runs.measured) else none
