"""Linear models for a Wiener fit to start from."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from embedsysid.errors import InputError
from embedsysid.identify.normal_form import normalised
from embedsysid.identify.subspace import LinearModel, Subspace, completed
from embedsysid.identify.wiener_data import ScaledRecord
from embedsysid.identify.wiener_parameters import Parameters

SLOWEST_LAGS = (2, 10, 50, 250, 1250)  # samples


class LinearStarts:
    """MOESP with each kind of instruments, and a bank of lags.

    The bank serves where MOESP sees little: a plant that is much slower than the horizon, a target
    that is seldom measured, a record in short pieces.
    """

    def __init__(
        self, record: ScaledRecord, order: int | None, instruments: Sequence[str], block_rows: int | None
    ) -> None:
        self._record = record
        try:
            self._subspaces = [
                Subspace(record.inputs, record.targets, order, block_rows, kind) for kind in instruments
            ]
        except InputError:
            if block_rows is not None:
                raise
            self._subspaces = []

    def of_order(self, order: int) -> Iterator[Parameters]:
        record = self._record
        spaces = [space for space in self._subspaces if 0 < order <= space.max_order]
        models = [completed(*space.dynamics(order), record.driving, record.targets) for space in spaces]
        for model in [*models, self._lags(order)]:
            with suppress(InputError):  # it is unobservable
                yield Parameters(model.offset[:, None], normalised(*model[:5]), order, model.B.shape[1])

    def _lags(self, order: int) -> LinearModel:
        """The states are dealt out to the outputs, and each output gets lags from a slowest one down."""
        inputs, targets = self._record.driving, self._record.targets
        states, count = np.arange(order), targets.shape[1]
        C = 0.1 + (np.arange(count)[:, None] == states % count)
        best, least = None, np.inf
        for slowest in SLOWEST_LAGS:
            poles = np.exp(-((2 * slowest) ** (states / max(order, 1))) / slowest)
            model = completed(np.diag(poles), C, inputs, targets)
            error = np.nansum((model.simulate(inputs) - targets) ** 2)
            if error < least or best is None:
                best, least = model, error
            if not order or 10 * slowest > len(inputs):
                break
        assert best is not None
        return best
