from itertools import groupby

import numpy as np
import pytest

from embedsysid.inspection.survey import STUCK_READINGS, TagSurvey, Timeline


def surveyed(values, pieces=1):
    survey, values = TagSurvey(), np.array(values, float)
    for rows in np.array_split(np.arange(len(values)), pieces):
        survey.add(rows.astype(float), values[rows])
    return survey


@pytest.mark.parametrize("seed", range(20))
def test_counts_and_stretches_match_a_plain_loop_however_the_rows_are_cut(seed):
    rng = np.random.default_rng(seed)
    values = np.repeat(rng.choice([1, 2, 3, np.nan, np.inf], 40), rng.integers(1, 60, 40))
    survey = surveyed(values, rng.integers(1, 200))
    good = np.flatnonzero(np.isfinite(values))
    runs = [list(rows) for _, rows in groupby(good, values.__getitem__)]
    stuck, longest = [len(run) for run in runs if len(run) >= STUCK_READINGS], max(runs, key=len)
    assert (survey.good, survey.bad, survey.empty) == (
        len(good),
        len(values) - len(good),
        np.isnan(values).sum(),
    )
    assert (survey.min, survey.max) == (values[good].min(), values[good].max())
    assert survey.stuck == (len(stuck), sum(stuck))
    assert survey.longest_stretch == (len(longest), longest[0], longest[-1], values[longest[0]])


NOISE = np.random.default_rng(0).normal(50, 2, 1000)


@pytest.mark.parametrize(
    ("values", "sentinels", "spike"),
    [
        ([*NOISE, -9999], [(-9999, 1)], None),
        ([*NOISE, 0, 0, 0, 32767], [(0, 3), (32767, 1)], None),
        ([*np.linspace(2, 1500, 99), *[-200] * 900], [(-200, 900)], None),
        ([*NOISE, 3e30, 2e29], [], 3e30),
        ([*NOISE, *(1e28 * NOISE)], [], 1e28 * NOISE.max()),
        (NOISE, [], None),
        ([0, 1] * 50, [], None),
        ([0, 1, 100] * 50, [], None),
        ([*[0] * 500, *np.linspace(0, 80, 200), *[80] * 50], [], None),
        ([np.nan], [], None),
    ],
)
def test_sentinels_and_spikes(values, sentinels, spike):
    survey = surveyed(values, 3)
    assert (list(survey.sentinels()), survey.spike()) == (sentinels, spike)
    if sentinels or spike:
        low, high = survey.plausible_range()
        suspect = np.isin(values, [value for value, _ in sentinels]) | (np.abs(values) > 1e20)
        assert np.array_equal((np.array(values) < low) | (np.array(values) > high), suspect)
    else:
        assert survey.plausible_range() is None


def test_gaps_are_found_within_and_between_blocks():
    timeline = Timeline(5.0)
    for times in ([0, 5, 15, 100], [400, 405]):
        timeline.add(np.array(times, float))
    assert (timeline.rows, timeline.gap_count, timeline.gap_total) == (6, 2, 385)
    assert timeline.longest_gaps == [(300, 100), (85, 15)]
