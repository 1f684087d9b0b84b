"""Bad input ends in one clear message, and loses nothing."""

import os
from pathlib import Path

import pytest

from embedsysid.cli.outputs import path_for_each
from embedsysid.sensor import Sensor

both_commands = pytest.mark.parametrize("command", ["replay", "fit"])


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@both_commands
@pytest.mark.parametrize(
    ("options", "message"),
    {
        "": "--target, or give --config. The file has: A, B, Y",
        "--target YY": "plant.csv: unknown tag 'YY'. Did you mean 'Y'?",
        "--target Y --inputs A,C": "unknown tag 'C'",
        "--target Y --inputs A,y": "among its own inputs",
        "--target Y --inputs A,a": "listed 2 times",
        "--target Y --inputs ,": "at least one tag",
        "--target A,B,Y": "no tag besides the target",
        "--target Y --model lva": "Did you mean 'lav'?",
        "--target Y --model absent.json": "cannot read the model file absent.json",
        "--target Y --model plant.csv": "not an embedsysid model file",
        "--target Y --set windw=5": "Did you mean 'window'?",
        "--target Y --set window": "NAME=VALUE",
        "--target Y --set window=[1,": "not valid TOML",
        "--target Y --set window=1000000000000": "whole number from 3 to",
        "--target Y --set window=-5": "whole number",
        "--target Y --set window=nan": "whole number",
        "--target Y --set window=many": "not 'many'",
        "--config absent.toml": "absent.toml: cannot read",
        "absent.csv --target Y": "absent.csv",
    }.items(),
)
def test_bad_options(console, command, options, message):
    before = folder()
    assert message in console.error(command, "plant.csv", options, "--save m.json")
    assert folder() == before


@pytest.mark.parametrize("option", ["--lab-every 0", "--lab-delay -1", "--lab-delay 1" + "0" * 30])
def test_absurd_lab_options(console, option):
    assert f"{option.split()[0]} must be a whole" in console.error("replay plant.csv --target Y", option)


def test_a_target_cannot_be_an_input_under_another_spelling(console):
    Path("c.toml").write_text('[[sensor]]\ntarget = "Y"\ninputs = ["A", "y"]')
    assert "both its target" in console.error("replay plant.csv --config c.toml")


def test_one_target_cannot_override_several(console):
    Path("c.toml").write_text('[[sensor]]\ntarget="Y"\ninputs="A"\n[[sensor]]\ntarget="B"\ninputs="A"')
    assert "different targets" in console.error("replay plant.csv --config c.toml --target Y")


@both_commands
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "m.json: the model file is damaged"),
        (lambda text: text.replace('"window": 1000', '"window": 100'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade embedsysid"),
        (lambda text: "", "not an embedsysid model file"),
    ],
)
def test_damaged_or_newer_model_files(console, command, spoil, message):
    console.text("fit plant.csv --target Y --save m.json")
    Path("m.json").write_text(spoil(Path("m.json").read_text()))
    assert message in console.error(command, "plant.csv --model m.json")


def test_a_model_file_must_fit_the_options(console):
    console.text("fit plant.csv --target Y --save m.json")
    assert "learned with the inputs A, B" in console.error("replay plant.csv --model m.json --inputs B,A")
    assert "its own settings" in console.error("replay plant.csv --model m.json --set window=9")


@pytest.mark.parametrize(
    ("options", "message"),
    {
        "--out ./plant.csv": "also an input",
        "--out link.csv": "also an input",
        "--save c.toml": "also an input",
        "--save m.json": "also an input",
        "--out new --save ./new": "also the output of --out",
        "--out absent/e.csv": "cannot write in its folder",
        "--save plant.csv/m.json": "cannot write in its folder",
        "--out .": "is a folder",
        "--save absent/": "is a folder",
        "--out - --json": "cannot both",
    }.items(),
)
def test_bad_outputs_are_refused_before_the_work(console, monkeypatch, options, message):
    console.text("fit plant.csv --target Y --save m.json")
    Path("c.toml").write_text('[[sensor]]\nmodel = { file = "m.json" }')
    os.link("plant.csv", "link.csv")
    monkeypatch.delattr(Sensor, "process")
    before = folder()
    assert message in console.error("replay plant.csv --config c.toml", options)
    assert folder() == before


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "Disk full"), 2), (MemoryError(), 2)]
)
def test_a_broken_run_leaves_the_old_results(console, monkeypatch, fault, status):
    def fail(*_):
        raise fault

    Path("e.csv").write_text("old")
    monkeypatch.setattr(Sensor, "process", fail)
    before, outcome = folder(), console.run("replay plant.csv --target Y --out e.csv --save m.json")
    assert (outcome.status, outcome.err.count("\n"), folder()) == (status, 1, before)


def test_sensors_never_share_a_file_or_leave_the_folder():
    paths = path_for_each("out/m.json", ["ash", "ASH", "ash-2", "../a", "..:a", "x" * 300, "x" * 301])
    assert len({path.name.casefold() for path in paths}) == len(paths)
    assert {path.parent for path in paths} == {Path("out")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--store s.db --save s.db-wal", "would be lost"),
        ("--store s.db --out s.db-lock", "would be lost"),
        ("--save -", "standard output"),
        ("--report -", "standard output"),
    ],
)
def test_an_output_never_lands_in_a_surprising_place(console, options, message):
    before = folder()
    assert message in console.error("replay plant.csv --target Y", options)
    assert folder() == before


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_store_must_be_an_ordinary_file(console):
    os.mkfifo("pipe")
    assert "ordinary file" in console.error("replay plant.csv --target Y --store pipe")
    assert not list(Path().glob("pipe-*"))


@pytest.mark.parametrize("sentinel", ["-1e30", "-9.99E+37", "-999,9"])
def test_a_negative_sentinel_is_not_taken_for_an_option(console, sentinel):
    Path("h.csv").write_text(f"a;b\n1,5;2\n{sentinel.replace('.', ',')};3\n")
    assert console.json("inspect h.csv --missing", sentinel)["tags"][0]["bad"] == 1


@pytest.mark.parametrize("command", ["inspect", "replay --target b"])
def test_a_pattern_that_the_shell_left_alone_is_expanded(console, command):
    for day in (1, 2):
        Path(f"day[{day}].txt").write_text(f"time,a,b\n{10 * day},1,2\n{10 * day + 5},3,4\n")
    assert [console.json(command, name)["rows"] for name in ("day*.txt", "day[1].txt")] == [4, 2]
    assert "night*.txt" in console.error(command, "night*.txt")
