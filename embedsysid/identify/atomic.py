"""The whole atomic fit: which delays, which start, and the low-order model under them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from embedsysid.identify.atomic_modes import Modes, polish
from embedsysid.identify.atomic_record import Record, Runs, Structure
from embedsysid.identify.atomic_reduction import Reduction
from embedsysid.identify.atoms import Poles, confine

STARTS = {
    "auto": [("unknown", True), ("steady", True), ("zero", False)],
    "unknown": [("unknown", True)],
    "steady": [("steady", True)],
    "zero": [("zero", True), ("zero", False)],
}
PLAIN_POLES = np.array([0.4, 0.8, 0.95], complex)  # enough to see where a response begins
ROUNDS = 2  # of fitting afresh after the structure has changed
MOVES = 12


def identify(
    runs: Runs, reduction: Reduction, start: str, delays: Sequence[int] | None, max_delay: int
) -> Modes:
    """The best model found. `delays` None has them searched for, up to `max_delay`."""
    structure = Structure(tuple(delays or [0] * len(runs.inputs)), *STARTS[start][0])
    ages = runs.age[~np.isnan(runs.target)]
    longest = 0 if delays else min(max_delay, int(np.median(ages)) // 2)
    tried = {structure, replace(structure, delays=scan_delays(runs, structure, PLAIN_POLES, longest))}
    found = [reduction.identify(Record(runs, each)) for each in sorted(tried, key=lambda each: each.delays)]
    best = min(found, key=reduction.score)
    for _ in range(ROUNDS):
        best = _restructure(best, reduction, start, longest)
        if best.record.structure in tried:
            break
        tried.add(best.record.structure)
        best = min(best, reduction.identify(best.record), key=reduction.score)
    best = reduction.prune(polish(best, reduction.radius, 20))
    return polish(best, reduction.radius, 30, 1e-3)


def scan_delays(runs: Runs, structure: Structure, poles: Poles, longest: int) -> tuple[int, ...]:
    """The delays with which these poles fit best, found for one input at a time."""
    if not longest:
        return structure.delays
    m = len(runs.inputs)
    whole = replace(runs, target=np.zeros(len(runs.target)))
    record = Record(whole, Structure((0,) * m, "steady"))
    atoms = np.concatenate([record.responses(poles, 1 - np.abs(poles) ** 2), record.direct[None]])
    used = np.flatnonzero(~np.isnan(runs.target) & (runs.age >= longest))
    used = used[:: len(used) // 2000 + 1]
    target = runs.target[used] / runs.target_scale
    target -= target.mean()
    delays = list(structure.delays)
    for i in list(range(m)) * min(m, 2):
        others = [atoms[:, j, used - delays[j]] for j in range(m) if j != i]
        basis = np.linalg.qr(np.vstack([np.ones(len(used)), *others]).T)[0]
        left = target - basis @ (target @ basis)
        own = np.ascontiguousarray(atoms[:, i])
        explained = []
        for lags in np.array_split(np.arange(longest + 1), longest // 16 + 1):
            rows = own.take(used - lags[:, None], axis=1).swapaxes(0, 1)
            shared, agreement = rows @ basis, (rows @ left)[..., None]
            gram = rows @ rows.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
            gram += 1e-8 * len(used) * np.eye(len(own))
            explained.append((agreement * np.linalg.solve(gram, agreement)).sum(axis=(1, 2)))
        delays[i] = int(np.concatenate(explained).argmax())
    return tuple(delays)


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
