"""The paper machine has the physics and the faults that its manual lists."""

import csv
from importlib.resources import files

import numpy as np
import pytest
from embedsysid_sim import cli as sim_cli
from embedsysid_sim.plants.paper_machine import DAY, HOUR, MINUTE, PERIOD, generate

from embedsysid import cli


@pytest.fixture(scope="module", params=range(4))
def day(request):
    return generate(DAY, request.param)


def test_filler_is_conserved(day):
    """The solids that do not drain are the sheet."""
    drained = 0.96 * day["WW_CONS"]
    balance = (day["HB_CONS"] * day["HB_ASH"] - drained * day["WW_ASH"]) / (day["HB_CONS"] - drained)
    error = balance - day["TRUE_ASH"]
    assert abs(np.median(error[:HOUR])) < 0.1
    assert -1 < np.median(error[-HOUR:]) < -0.2  # the whitewater analyser has fouled


def test_grades_change_within_plausible_limits(day):
    assert np.ptp(day["HB_CONS"].reshape(24, HOUR).mean(axis=1)) > 0.05
    assert 8 < day["TRUE_ASH"].min() < day["TRUE_ASH"].max() < 25


def test_the_instruments_have_their_faults(day):
    error = day["SHEET_ASH"] - day["TRUE_ASH"]
    assert np.count_nonzero(day["WW_ASH"] == 0) == 10 * MINUTE
    assert np.isnan(error).sum() == 5 * MINUTE
    assert np.nanmedian(abs(error)) < 0.12
    assert 20 < (error < -1.5).sum() < 80
    assert 20 < (error > 1.5).sum() - 15 * MINUTE < 80


def test_lab_values_are_late_irregular_and_sometimes_wrong():
    tags = generate(10 * DAY, 0)
    arrived = np.flatnonzero(np.isfinite(tags["LAB_ASH"]))
    np.testing.assert_equal(np.flatnonzero(np.isfinite(tags["LAB_AGE"])), arrived)
    ages = tags["LAB_AGE"][arrived]
    assert 1500 <= ages.min() < 1800 < 3300 < ages.max() < 3700
    taken = arrived - (ages / PERIOD).astype(int)
    assert np.diff(np.sort(taken)).std() > 5 * MINUTE
    error = abs(tags["LAB_ASH"][arrived] - tags["TRUE_ASH"][taken])
    assert np.median(error) < 0.15
    assert 0.04 < (error > 1).mean() < 0.13


def test_the_demo_follows_the_truth(tmp_path):
    history, out = str(tmp_path / "plant.csv"), tmp_path / "estimates.csv"
    config = str(files("embedsysid_sim") / "paper_machine.toml")
    assert sim_cli.main(["generate", "paper-machine", "--out", history]) == 0
    assert cli.main(["replay", history, "--config", config, "--out", str(out)]) == 0
    estimates = {}
    for row in csv.DictReader(out.read_text().splitlines()):
        estimates.setdefault(row["sensor"], []).append(float(row["estimate"] or "nan"))
    truth = generate(DAY, 0)["TRUE_ASH"]
    errors = {name: np.nanmean(abs(values - truth)) for name, values in estimates.items()}
    assert errors["scanner-lav"] < errors["scanner-rls"] < 0.15
    assert max(errors["lab-lav"], errors["lab-rls"]) < truth.std() / 2
