"""Refit SAL to the error of a free run, which noise on the target does not bias.

Each Gauss-Newton step is a linear regression on the free run's sensitivity to every candidate, so
the same selection as for prediction chooses its terms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from embedsysid.identify.sal_record import FULL_ROUNDS, Mask, Record, clipped_loss
from embedsysid.kernels import sal
from embedsysid.kernels.sal_batch import BatchSelector, propagate
from embedsysid.samples import Floats

_STEPS = 30
_HALVINGS = 6
_SETTLED = 1e-3  # a gain in log likelihood too small to go on for
_CHOICE = ("votes", "held")


class _Run(NamedTuple):
    coefficients: Floats  # one for each candidate
    rows: Floats
    errors: Floats  # at the rows that are scored
    smooth: Mask  # where the estimate is the model's own


def fit_simulation(record: Record, selection: dict[str, Any], forgetting: float, simulating: bool) -> None:
    """Improve the kernel's model. With `simulating`, its lags take its own estimates from now on."""
    search = _Search(record, selection, forgetting)
    run = search.best()
    weights = record.weights(run.errors)
    noise = math.sqrt(np.average(np.square(run.errors), weights=weights))
    record.load(run.rows, search.scored, weights)
    record.kernel.set_numbers(noise=noise, simulating=int(simulating))
    record.finish(run.errors, search.seeds if simulating else record.y)


class _Search:
    def __init__(self, record: Record, selection: dict[str, Any], forgetting: float) -> None:
        self.record, self.kernel = record, record.kernel
        self.terms = self.kernel.dictionary
        self.selector = BatchSelector(self.terms, **selection)
        self.centre, self.scale = self.kernel.array("model_centre"), self.kernel.array("model_scale")
        self.selector.array("centre")[:], self.selector.array("scale")[:] = self.centre, self.scale
        inputs = self.kernel.n_inputs
        self.fed_back = {j: lag for j, (signal, lag) in enumerate(record.variables) if signal == inputs}

        # After each gap the run starts from measurements, for as long as its lags take to fill.
        times = np.arange(len(record.y))
        broken = ~np.isfinite(self.kernel.trace(record.X, record.missing)[0][:, :-1]).all(axis=1)
        since = times - np.maximum.accumulate(np.where(broken, times, -1))
        seeded = since <= max(self.fed_back.values())
        if (record.complete & ~seeded).sum() < sal.MIN_ROWS:
            seeded = broken
        self.seeds = np.where(seeded, record.y, np.nan)
        self.scored = record.complete & ~seeded
        self.ages = forgetting ** np.arange(self.scored.sum())[::-1]

    def best(self) -> _Run:
        """Leave the kernel with the selected model that has the least penalised error."""
        run = self.run(_coefficients(self.kernel))
        selected = [(run, self.choice(self.kernel))]
        rows = len(run.errors)
        price = math.log(rows) + 2 * math.log(self.terms.size)
        for _ in range(_STEPS):
            corner = sal.OUTLIER_CORNER * self.record.deviation(run.errors)
            trial, choice = self.run(self.step(run)), self.choice(self.selector)
            before = selected[-1][1]["held"]
            selected.append((trial._replace(rows=np.empty(0)), choice))
            gain = rows * (_log_loss(run, corner) - _log_loss(trial, corner))
            if abs(gain) < _SETTLED and (choice["held"] == before).all():
                break
            dropped = max(int(before.sum() - choice["held"].sum()), 0)
            if gain < -price * (dropped + 1):
                if (shorter := self.shorten(run, trial, corner)) is None:
                    break
                trial = shorter
            run = trial
        corner = sal.OUTLIER_CORNER * min(self.record.deviation(run.errors) for run, _ in selected)
        # From the end, so that of models that tie to rounding the most converged wins.
        run, choice = min(
            selected[::-1],
            key=lambda pair: round(rows * _log_loss(pair[0], corner) + price * pair[1]["held"].sum()),
        )
        for name, values in choice.items():
            self.kernel.array(name)[:] = values
        return self.run(run.coefficients)

    def choice(self, source: sal.SALKernel | BatchSelector) -> dict[str, Any]:
        return {name: source.array(name).copy() for name in _CHOICE}

    def shorten(self, run: _Run, trial: _Run, corner: float) -> _Run | None:
        """A part of the step that lowers the error, if there is one."""
        for _ in range(_HALVINGS):
            between = 0.5 * (run.coefficients + trial.coefficients)
            if np.count_nonzero(between[1:]) >= len(self.kernel.array("model_terms")):
                return None
            trial = self.run(between)
            if _log_loss(trial, corner) < _log_loss(run, corner):
                return trial
        return None

    def run(self, coefficients: Floats) -> _Run:
        """Give the kernel this model, and run it freely."""
        terms = np.union1d([0], np.flatnonzero(coefficients))
        self.kernel.array("model_terms")[: len(terms)] = terms
        self.kernel.array("model_coefficients")[: len(terms)] = coefficients[terms]
        self.kernel.set_numbers(model_size=len(terms))
        rows, _, diverged = self.kernel.trace(self.record.X, self.seeds)
        smooth = np.isfinite(rows).all(axis=1) & ~diverged & np.isnan(self.seeds)
        errors = np.nan_to_num(self.record.y - rows[:, -1], nan=1e100)[self.scored]
        return _Run(coefficients, rows, errors, smooth)

    def step(self, run: _Run) -> Floats:
        """The coefficients that selection gives for the problem linearised about this run."""
        values = np.where(run.smooth[:, None], (run.rows - self.centre) / self.scale, 0)[:, :-1].copy()
        slopes = np.column_stack([self.slope(run.coefficients, values, j) for j in self.fed_back])
        columns = self.terms.columns(values)
        columns[~run.smooth] = slopes[~run.smooth] = 0
        propagate(columns, slopes, np.array(list(self.fed_back.values()), np.intp))
        columns, errors = columns[self.scored], run.errors / self.scale[-1]
        weights = self.record.weights(run.errors) * self.ages * run.smooth[self.scored]
        self.selector.load(columns, errors + columns @ run.coefficients, weights)
        self.selector.settle(FULL_ROUNDS, self.record.deviation(run.errors))
        return _coefficients(self.selector)

    def slope(self, coefficients: Floats, values: Floats, variable: int) -> Floats:
        """The derivative of the estimate by one lag of the target, at each row."""
        slope = np.zeros(len(values))
        for term in np.flatnonzero(coefficients):
            factors = list(self.terms.variables_of(term))
            if power := factors.count(variable):
                factors.remove(variable)
                slope += power * coefficients[term] * values[:, factors].prod(axis=1)
        slope *= self.scale[-1] / self.scale[variable]
        return slope


def _coefficients(source: sal.SALKernel | BatchSelector) -> Floats:
    size, coefficients = source.numbers()["model_size"], np.zeros(len(source.array("held")))
    coefficients[source.array("model_terms")[:size]] = source.array("model_coefficients")[:size]
    return coefficients


def _log_loss(run: _Run, corner: float) -> float:
    return math.log(clipped_loss(run.errors, corner) + 1e-6 * corner**2)
