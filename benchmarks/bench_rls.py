"""One RLS update from Python, beside padasip and river."""

import numpy as np
from padasip.filters import FilterRLS
from river.linear_model import BayesianLinearRegression

from benchmarks.timing import duration, step_times, table
from embedsysid import RLS

INPUTS, SAMPLES = 5, 50_000


def run() -> str:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((SAMPLES, INPUTS))
    y = (X @ rng.standard_normal(INPUTS) + 0.1 * rng.standard_normal(SAMPLES)).tolist()
    rows, dicts = list(X), [dict(enumerate(x)) for x in X.tolist()]
    contenders = {
        "`RLS.step`": (RLS(INPUTS).step, rows, y),
        "padasip `FilterRLS.adapt`": (FilterRLS(INPUTS, mu=0.999).adapt, y, rows),
        "river `BayesianLinearRegression.learn_one`": (BayesianLinearRegression().learn_one, dicts, y),
    }
    times = {name: step_times(step, zip(a, b, strict=True)) for name, (step, a, b) in contenders.items()}
    ours = times["`RLS.step`"].mean
    return table(
        [f"One update from Python, {INPUTS} inputs", "Mean", "99.9th percentile", "Worst", "Against ours"],
        [[name, *map(duration, each), f"{each.mean / ours:.3g}×"] for name, each in times.items()],
    )
