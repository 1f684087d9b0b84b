"""`embedsysid-sim generate`, on every plant."""

import csv
from datetime import datetime

import numpy as np
import pytest
from embedsysid_sim import plants
from embedsysid_sim.cli import main


@pytest.mark.parametrize("name", plants.names())
def test_the_file_holds_the_plant_and_is_called_simulated(name, tmp_path, capsys):
    path = tmp_path / "plant.csv"
    assert main(["generate", name, "--out", str(path), "--rows", "1500", "--seed", "3"]) == 0
    assert "simulated" in capsys.readouterr().err
    header, *rows = csv.reader(path.read_text().splitlines())
    plant = plants.find(name)
    tags = plant.generate(1500, 3)
    assert header == ["time", *tags]
    values = [[float(cell or "nan") for cell in row[1:]] for row in rows]
    np.testing.assert_equal(np.transpose(values), np.array(list(tags.values())))
    times = [datetime.fromisoformat(row[0]) for row in rows]
    assert {step.total_seconds() for step in np.diff(times)} == {plant.PERIOD}
    assert not np.array_equal(*(next(iter(plant.generate(1500, seed).values())) for seed in (3, 4)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["paper_machine"], "Did you mean 'paper-machine'"),
        (["paper-machine", "--rows", "0"], "--rows must be"),
        (["paper-machine", "--rows", "1000000000000"], "--rows must be"),
        (["paper-machine", "--seed", "-1"], "--seed must be"),
        (["paper-machine", "--out", "absent/plant.csv"], "cannot write absent/plant.csv"),
        (["paper-machine", "--out", "."], "cannot write ."),
    ],
)
def test_a_fault_gets_one_message_and_no_file(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["generate", "--out", "plant.csv", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())
