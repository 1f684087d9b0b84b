"""The batch estimate of a kernel-regularised FIR model."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from embedsysid.identify import plq
from embedsysid.identify.fir_constraints import Constraints
from embedsysid.identify.fir_prior import Prior
from embedsysid.identify.fir_record import Record
from embedsysid.identify.fir_tuning import Evidence, cross_validate, taps_of, times_roots
from embedsysid.identify.interior_point import Inequalities, Problem, solve
from embedsysid.samples import Floats

MEDIAN_ERROR = 0.6745  # of a normal distribution, in deviations
INLIER = 2.5  # deviations within which a row has its full weight in tuning
FAR = 1e6  # spreads of the target; under a robust loss, all values beyond pull alike
MAX_ROUNDS = 12
FOLDS = 4
DOUBTS = np.r_[0, np.geomspace(1, 1e14, 29)]  # variance of the most doubtful early row, in noise variances
CONVINCING = 10.0  # the gain in -2 log likelihood that it takes to doubt a steady start


@dataclass(frozen=True)
class Objective:
    loss: plq.Penalty
    regularizer: plq.Penalty
    constraints: Constraints
    offset: bool
    noise: float | None  # None to estimate it
    cross_validated: bool


@dataclass(frozen=True)
class Estimate:
    taps: Floats  # inputs by taps, the newest lag first
    level: float  # the output when every input rests at its centre
    noise: float
    priors: list[Prior]
    trust: Floats  # per row, 1 or less for the doubt about lags that were assumed
    errors: Floats  # per row, in deviations of that row


def estimate(
    record: Record, objective: Objective, priors: Sequence[Prior], free: Sequence[Collection[str]]
) -> Estimate:
    """`priors` are the starting values, and `free` names what is to be tuned in each."""
    y = record.target
    middle = float(np.median(y)) if objective.offset else 0.0
    distances = np.abs(y - middle)
    spread = float(np.median(distances[distances > 0])) if distances.any() else 1.0
    y = (y - middle) / spread
    if plq.is_robust(objective.loss):
        y = np.clip(y, -FAR, FAR)
    given = None if objective.noise is None else objective.noise / spread
    priors, noise, trust = _tune(record, y, objective, priors, free, given)

    rows = _Rows(record.lags, y / noise, np.sqrt(trust), objective)
    if objective.cross_validated and any(free):
        priors = cross_validate(lambda each: rows.held_out_loss(each, noise * spread), priors, free)
    solution = rows.solve(priors, noise * spread, np.ones(len(y), bool))
    noise *= spread
    taps, level = solution[1:].reshape(len(priors), -1), middle + solution[0]
    _drop_still_inputs(taps, record.variances, objective.constraints)
    errors = (record.target - level - record.lags @ taps.ravel()) * np.sqrt(trust) / noise
    return Estimate(taps, float(level), noise, priors, trust, errors)


def _tune(
    record: Record,
    y: Floats,
    objective: Objective,
    priors: Sequence[Prior],
    free: Sequence[Collection[str]],
    given_noise: float | None,
) -> tuple[list[Prior], float, Floats]:
    """The priors, the noise and each row's trust: marginal likelihood, reweighted until it settles."""
    robust = plq.is_robust(objective.loss)
    early = bool((record.known_taps < priors[0].length).any())
    trust, last = np.ones(len(y)), math.inf
    inlying = _inlying(y * MEDIAN_ERROR) if robust else np.ones(len(y))
    for _ in range(MAX_ROUNDS):
        evidence = Evidence(record.lags, y, trust * inlying, objective.offset, given_noise)
        priors = evidence.maximise(priors, free, wide=last == math.inf)
        taps, level, noise, parameters = evidence.posterior(priors)
        errors, trusted = y - level - record.lags @ taps, trust
        if early:
            trust = _trust(record, taps, errors * np.sqrt(inlying))
        if robust:
            errors *= np.sqrt(trust) * math.sqrt(len(y) / max(len(y) - parameters - objective.offset, 1))
            # The floor is for a target that mostly sits on one value, where the median error is nil.
            noise = given_noise or max(float(np.median(np.abs(errors))) / MEDIAN_ERROR, 0.1 * noise)
            inlying = _inlying(errors / noise)
        if (not robust or abs(noise - last) < 0.03 * noise) and np.allclose(trust, trusted, 0.5, 0):
            break
        last = noise
    return list(priors), noise, trust


def _inlying(errors: Floats) -> Floats:
    """Weights under which an outlier, however far, adds no more to the squares than a borderline row."""
    weights: Floats = (INLIER / np.maximum(np.abs(errors), INLIER)) ** 2
    return weights


def _trust(record: Record, taps: Floats, errors: Floats) -> Floats:
    """Weights for rows whose older lags were assumed.

    Their extra variance follows the part of the response that lies in those lags. Its size is the
    likeliest one, so it is nil for a record that does start from a steady state.
    """
    sizes = np.abs(taps.reshape(len(record.variances), -1))
    tails = record.variances @ np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1] ** 2
    if not (tails[0] > 0 and errors.any()):
        return np.ones(len(errors))
    exposure = np.r_[tails / tails[0], 0][record.known_taps]

    def cost(doubt: float) -> float:
        variances = 1 + doubt * exposure
        misfit = 2 * len(errors) * math.log(np.mean(np.abs(errors) / np.sqrt(variances)))
        return misfit + float(np.log(variances).sum()) + CONVINCING * (doubt > 0)

    trust: Floats = 1 / (1 + min(DOUBTS, key=cost) * exposure)
    return trust / trust.max()


def _drop_still_inputs(taps: Floats, variances: Floats, constraints: Constraints) -> None:
    """The solver leaves their taps just inside the constraints; make them zero where that is allowed."""
    columns = constraints.A.reshape(len(constraints.b), *taps.shape)
    for i in np.flatnonzero(variances == 0):
        if (constraints.b[columns[:, i].any(axis=1)] == 0).all():
            taps[i] = 0


@dataclass(frozen=True)
class _Rows:
    lags: Floats
    target: Floats  # in deviations of the noise
    scales: Floats
    objective: Objective

    def solve(self, priors: Sequence[Prior], noise: float, chosen: np.ndarray) -> Floats:
        """The level and the taps that are optimal on the chosen rows, in engineering units."""
        objective, roots = self.objective, [prior.scaled_root() for prior in priors]
        H, z, scales = times_roots(self.lags[chosen], roots), self.target[chosen], self.scales[chosen]
        # A one-sided loss would push a free level away without end, so there it is that of the means.
        free = int(objective.offset and plq.is_two_sided(objective.loss))
        share = scales**2 / (scales @ scales) if objective.offset else np.zeros(len(z))
        column_means, mean = share @ H, float(share @ z)
        H, z = np.column_stack([np.ones((len(z), free)), H - column_means]), z - mean
        H *= scales[:, None]
        z *= scales
        if objective.loss == plq.L2 and objective.constraints and len(z) > H.shape[1]:
            square = np.linalg.qr(np.column_stack([H, z]), mode="r")  # the same loss in fewer rows
            H, z = square[:, :-1], square[:, -1]
        problem = Problem(H, z, objective.loss, objective.regularizer, free)

        def within(inequalities: Inequalities) -> tuple[float, Floats]:
            A, b = inequalities
            w = solve(
                problem, (np.column_stack([np.zeros((len(b), free)), times_roots(A, roots)]), b / noise)
            )
            level = mean + w[:free].sum() - column_means @ w[free:]
            return problem.cost(w), noise * np.r_[level, taps_of(w[free:], roots)]

        sizes = np.linalg.norm(self.lags, axis=0).reshape(len(priors), -1).max(axis=1)
        units = np.repeat(1 / np.where(sizes > 0, sizes, sizes.max()), priors[0].length)
        return objective.constraints.optimum(within, units)

    def held_out_loss(self, priors: Sequence[Prior], noise: float) -> float:
        """Folds are unbroken stretches, as neighbouring rows share their lags and often their errors."""
        fold = np.arange(len(self.target)) * FOLDS // len(self.target)
        total = 0.0
        for held_out in (fold == number for number in range(FOLDS)):
            solution = self.solve(priors, noise, ~held_out) / noise
            errors = self.target[held_out] - solution[0] - self.lags[held_out] @ solution[1:]
            total += plq.total(self.objective.loss, errors * self.scales[held_out])
        return total
