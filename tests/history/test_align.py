import numpy as np
import pytest
from numpy.testing import assert_array_equal

from embedsysid.history import align, table


def latest(readings, tick, period, max_age):
    time, value = max((reading for reading in readings if reading[0] <= tick), default=(-np.inf, np.nan))
    return value if tick - time <= max_age or tick - time < period else np.nan


@pytest.mark.parametrize("layout", ["long", "wide", "files"])
@pytest.mark.parametrize("seed", range(5))
def test_alignment_agrees_with_a_search_of_the_past(read, monkeypatch, seed, layout):
    monkeypatch.setattr(table, "BLOCK_ROWS", 7)
    monkeypatch.setattr(align, "BLOCK_ROWS", 11)
    rng = np.random.default_rng(seed)
    readings = {}
    for tag in "ab":
        times = np.cumsum(rng.choice([1, 4, 10, 25, 300], 80, p=[0.3, 0.3, 0.2, 0.15, 0.05])).tolist()
        readings[tag] = [(time, np.nan if rng.random() < 0.1 else rng.random()) for time in times]
    events = sorted((time, tag, value) for tag in "ab" for time, value in readings[tag])
    texts = {
        "long": ["time,tag,value\n" + "".join(f"{t},{tag},{x}\n" for t, tag, x in events)],
        "wide": ["time,a,b\n" + "".join(f"{t},{x},\n" if g == "a" else f"{t},,{x}\n" for t, g, x in events)],
        "files": [f"time,{tag}\n" + "".join(f"{t},{x}\n" for t, x in readings[tag]) for tag in "ab"],
    }
    result = read(*texts[layout], tags=["b", "a"], unheld=["b"], period=10, max_age=30)
    ticks = np.arange(events[0][0], events[-1][0] + 10, 10)
    expected = np.array([[latest(readings["b"], t, 10, 0), latest(readings["a"], t, 10, 30)] for t in ticks])
    given = np.isin(ticks, result.times)
    assert_array_equal(result.values, expected[given])
    assert np.isnan(expected[~given]).all()
    assert not given.all()


def test_a_long_gap_costs_no_rows(read):
    times = [0, 1, 2, 3, 500_000_000, 500_000_001]
    result = read("time,tag,value\n" + "".join(f"{time},a,1\n" for time in times))
    assert result.times.tolist() == [0, 1, 2, 3, 4, 5, 6, *times[-2:]]
