"""Every kind of frozen model, exported and compiled, against Python on real data."""

import copy

import numpy as np
import pytest
from exporting import BAD_INPUT, OK, REAL, Compiled, error_share, real_case


def with_faults(X):
    faulty = X.copy()
    faulty[[0, 1, 100, 300, 301, 302], [0, -1, 0, -1, -1, 0]] = [
        np.nan,
        np.inf,
        np.nan,
        -np.inf,
        np.nan,
        np.nan,
    ]
    return faulty


@pytest.mark.parametrize(("double", "limit"), [(True, 1e-10), (False, 1e-4)])
@pytest.mark.parametrize("case", REAL)
def test_c_gives_what_python_gives(case, double, limit, tmp_path):
    model, X, _ = real_case(case)
    compiled = Compiled(model, tmp_path, double=double)
    assert compiled.description.warnings == ()
    assert error_share(compiled.run(X), model.simulate(X)) < limit
    assert compiled.statuses[-1] == OK

    compiled.init()
    faulty = with_faults(X)
    assert error_share(compiled.run(faulty), model.simulate(faulty)) < limit
    assert (compiled.statuses == BAD_INPUT).any()

    twin = copy.copy(model)
    twin.gap()
    compiled.gap()
    assert error_share(compiled.run(X[400:]), twin.run(X[400:])) < limit

    if double:
        definition = compiled.description.form.run(
            np.where(np.isinf(faulty), np.nan, faulty), X[:, 0] * np.nan
        )
        assert error_share(definition, model.simulate(faulty).reshape(definition.shape)) < limit
