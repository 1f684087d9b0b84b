"""The whole atomic fit: which delays, which start, and the low-order model under them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from embedsysid.errors import InputError
from embedsysid.identify.atomic_modes import Modes, polish
from embedsysid.identify.atomic_record import Record, Runs, Structure
from embedsysid.identify.atomic_reduction import Reduction
from embedsysid.identify.atoms import Indices, Poles, confine

STARTS = {
    "auto": [("unknown", True), ("steady", True), ("zero", False)],
    "unknown": [("unknown", True)],
    "steady": [("steady", True)],
    "zero": [("zero", True), ("zero", False)],
}
PLAIN_POLES = np.array([0.4, 0.8, 0.95], complex)  # enough to see where a response begins
START_POLES = np.array([1, 0.98, 0.9, 0.8])  # to take up the offset and an unknown start
ROUNDS = 4  # of fitting afresh after the structure has changed
MOVES = 12
BEGUN = 0.05  # of an impulse response's peak
SCREENINGS = 4
OUTLYING = 6.0  # robust standard deviations of the error
HARMLESS = 0.25  # standard deviations of the target
MOST_KEPT = 0.75  # of the outputs; beyond that they are not exceptions


def identify(
    runs: Runs,
    radius: float,
    order: int | None,
    delays: Sequence[int] | None,
    max_delay: int,
    start: str,
    seed: int,
) -> Modes:
    """The best model found, without wrong outputs. `delays` None has them searched up to `max_delay`."""
    rng, fewest = np.random.default_rng(seed), MOST_KEPT * len(runs.measured)
    for _ in range(SCREENINGS):
        best = _search(runs, Reduction(radius, order, rng), start, delays, max_delay)
        wrong = _wrong_outputs(best)
        target = runs.target.copy()
        target[wrong] = np.nan
        runs = replace(runs, target=target)
        if not len(wrong) or len(runs.measured) < fewest or not np.ptp(runs.measured):
            break
    return best


def _wrong_outputs(modes: Modes) -> Indices:
    """Samples whose error stands far out from its neighbours'. A lasting error is the model's own."""
    record, errors = modes.record, modes.residual
    if len(errors) < 20:
        return record.used[:0]
    spikes = np.abs(errors - np.median(sliding_window_view(np.pad(errors, 3, "reflect"), 7), axis=1))
    spread = 1.4826 * np.median(np.abs(errors - np.median(errors)))
    plain = record.target[spikes <= OUTLYING * spread]
    if len(plain) < 2:
        return record.used[:0]
    wrong = record.used[spikes > max(OUTLYING * spread, HARMLESS * plain.std())]
    # A delay can hide a wild value at the start of a run, where there is no error to judge it by.
    scaled = (record.runs.target - record.target_centre) / record.runs.target_scale
    wild = np.flatnonzero(np.abs(scaled - plain.mean()) > OUTLYING * np.ptp(plain))
    return np.union1d(wrong, np.setdiff1d(wild, record.used))


def _search(
    runs: Runs, reduction: Reduction, start: str, delays: Sequence[int] | None, max_delay: int
) -> Modes:
    structure = Structure(tuple(delays or [0] * len(runs.inputs)), *STARTS[start][0])
    ages = runs.age[~np.isnan(runs.target)]
    if (usable := int((ages >= max(structure.delays)).sum())) < 2 * len(runs.inputs) + 6:
        raise InputError(
            f"too few samples: only {usable} target values come {max(structure.delays)} rows or more after "
            "the start of their run. Lower delay, or give longer runs"
        )
    longest = 0 if delays else min(max_delay, int(np.median(ages)) // 2)
    tried = {structure, replace(structure, delays=scan_delays(runs, structure, PLAIN_POLES, longest))}
    found = [reduction.identify(Record(runs, each)) for each in sorted(tried, key=lambda each: each.delays)]
    best = min(found, key=reduction.score)
    for _ in range(ROUNDS):
        best = _restructure(best, reduction, start, longest)
        settled = best
        for each in (best.record.structure, replace(best.record.structure, delays=_onsets(best, longest))):
            if each not in tried:
                tried.add(each)
                best = min(best, reduction.identify(Record(runs, each)), key=reduction.score)
        if reduction.score(best) > reduction.score(settled) - 1:
            break
    best = reduction.prune(polish(best, reduction.radius, 20))
    if longest:  # an input without effect has no dead time
        structure = best.record.structure
        structure = replace(structure, delays=tuple((best.terms.any(axis=0) * structure.delays).tolist()))
        best = Modes(Record(runs, structure), best.poles, best.variance, best.terms)
    return polish(best, reduction.radius, 30, 1e-3)


def scan_delays(runs: Runs, structure: Structure, poles: Poles, longest: int) -> tuple[int, ...]:
    """The delays with which these poles fit best, found for one input at a time."""
    if not longest:
        return structure.delays
    m = len(runs.inputs)
    whole = replace(runs, target=np.zeros(len(runs.target)))
    record = Record(whole, Structure((0,) * m, "steady"))
    atoms = np.concatenate([record.responses(poles, 1 - np.abs(poles) ** 2), record.direct[None]])
    used = np.flatnonzero(~np.isnan(runs.target))
    used = used[:: len(used) // 2000 + 1]
    ages = runs.age[used]
    target = runs.target[used] / runs.target_scale
    target -= target.mean()
    delays = list(structure.delays)
    for i in list(range(m)) * min(m, 2):
        others = [atoms[:, j, used - np.minimum(delays[j], ages)] for j in range(m) if j != i]
        basis = np.linalg.qr(np.vstack([*START_POLES[:, None] ** np.minimum(ages, 2000), *others]).T)[0]
        left = target - basis @ (target @ basis)
        own = np.ascontiguousarray(atoms[:, i])
        explained = []
        for lags in np.array_split(np.arange(longest + 1), longest // 16 + 1):
            rows = own.take(used - np.minimum(lags[:, None], ages), axis=1).swapaxes(0, 1)
            shared, agreement = rows @ basis, (rows @ left)[..., None]
            gram = rows @ rows.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
            gram += 1e-8 * len(used) * np.eye(len(own))
            explained.append((agreement * np.linalg.solve(gram, agreement)).sum(axis=(1, 2)))
        delays[i] = int(np.concatenate(explained).argmax())
    return tuple(delays)


def _onsets(modes: Modes, longest: int) -> tuple[int, ...]:
    """The delays, lengthened where the model spends poles on imitating dead time."""
    later = (modes.poles ** np.arange(longest)[:, None] * modes.gains) @ modes.by_pole(modes.weights)
    sizes = np.abs(np.vstack([modes.weights[-1], later.real]))
    waits = np.maximum((sizes >= BEGUN * sizes.max(axis=0)).argmax(axis=0) - 1, 0)
    return tuple(
        max(d, min(d + int(w), longest)) for d, w in zip(modes.record.structure.delays, waits, strict=True)
    )


def _restructure(best: Modes, reduction: Reduction, start: str, longest: int) -> Modes:
    """Change the start or the delays, a move at a time, while that betters the score."""
    runs, seen = best.record.runs, {best.record.structure}

    def attempt(structure: Structure) -> bool:
        nonlocal best
        if structure in seen:
            return False
        seen.add(structure)
        trial = reduction.rough(Record(runs, structure), best.poles, best.variance)
        reduction.note_errors(trial)
        best = min(best, trial, key=reduction.score)
        return best is trial

    before = best
    scanned = scan_delays(runs, best.record.structure, confine(best.poles, reduction.radius), longest)
    attempt(replace(best.record.structure, delays=scanned))
    for name, offset in STARTS[start]:
        attempt(replace(best.record.structure, start=name, offset=offset))
    for i in range(len(runs.inputs) if longest else 0):
        for direction in (-1, 1):
            stride = 1
            for _ in range(MOVES):
                delays = list(best.record.structure.delays)
                delays[i] = min(max(delays[i] + direction * stride, 0), longest)
                if attempt(replace(best.record.structure, delays=tuple(delays))):
                    stride *= 2
                elif stride > 1:
                    stride = 1
                else:
                    break
    return best if best is before else reduction.improve(best)
