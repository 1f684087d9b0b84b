"""Bad files and options get a message with place, cause and remedy, and never a crash."""

import argparse
import gzip
from dataclasses import fields

import pytest

from embedsysid.errors import InputError
from embedsysid.history import ReadOptions
from embedsysid.parsing import options

ROWS = "1,2,3\n" * 5
FAULTS = {
    "empty": ("", "no rows of numbers"),
    "header only": ("a,b\n", "no rows of numbers"),
    "short row": (f"a,b,c\n{ROWS}1,2\n{ROWS}", "line 7: the row has 2 cells"),
    "short first row": (f"a,b,c\n1,2\n{ROWS}", "line 2: the row has 2 cells"),
    "long row": (f"a,b,c\n{ROWS}1,2,5,3\n", "line 7: the row has 4 cells"),
    "short header": (f"a,b\n{ROWS}", "line 1: the header has 2 names"),
    "unquoted decimal commas": ("a,b,c\n1,5,2,5,3,5\n", "line 1: the header has 3 names"),
    "long header": (f"a,b,c,d\n{ROWS}", "line 2: the row has 3 cells"),
    "open quote": (f'a,b,c\n{ROWS}1,"2,3\n{ROWS}', "line 7: a quotation mark"),
    "bad time": (
        "time,a\n2025-01-01,1\n2025-01-02,1\n2025-01-32,1\n",
        "line 4: .*'2025-01-32' is not a time",
    ),
    "zone lost": ("time,a\n2025-01-01 10:00Z,1\n2025-01-01 11:00,1\n", "line 3: .* is not a time"),
    "unknown times": ("time,a\nweek one,1\nweek two,2\n", "--time-column none"),
    "time goes back": ("time,a\n1,1\n2,1\n3,1\n1,1\n", "line 5: the time goes back"),
    "absurd time": ("time,a\n1,1\n2,1\n1e300,1\n", "line 4: the time is out of range"),
    "quality code": ("tag,time,value,quality\na,1,5,0\na,2,5,192\n", "line 2: .*--good-quality"),
    "binary": (bytes(range(256)), "not a text file"),
    "old workbook": (b"\xd0\xcf\x11\xe0", "Save it as CSV"),
    "cut gzip": (gzip.compress(ROWS.encode())[:-9], "damaged"),
    "endless line": ("1" * 3_000_000, "line is longer"),
    "too many columns": ("1," * 10_001 + "\n", "more than 10,000 columns"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named(read, fault):
    content, message = FAULTS[fault]
    with pytest.raises(InputError, match=f"file0.csv.*{message}"):
        read(content)


def test_a_missing_file_and_a_folder(read, tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="cannot read it"):
            read(path)


def test_tags_are_found_as_users_spell_them(read):
    text = "Flow ,ab,AB,grade\n1,2,3,kraft\n"
    assert read(text, tags=["AB", " flow", "ab", "Flow"]).values.tolist() == [[3, 1, 2, 1]]
    for tag, message in (("Ab", "Spell it exactly"), ("Flwo", "Did you mean 'Flow'"), ("grade", "--state")):
        with pytest.raises(InputError, match=message):
            read(text, tags=[tag])


def test_files_that_cannot_be_joined(read):
    for second, message in (("time,a\n0,1\n", "same kind of time"), ("a,c\n1,2\n", "different tags")):
        with pytest.raises(InputError, match=message):
            read("a,b\n1,2\n", second)


def test_the_command_line_overrides_the_table():
    options.add_arguments(parser := argparse.ArgumentParser())
    arguments = parser.parse_args(["--period", "2", "--missing", "-200"])
    assert set(vars(arguments)) == {field.name for field in fields(ReadOptions)}
    merged = ReadOptions.from_arguments(arguments, {"period": 5, "decimal": ","})
    assert merged == ReadOptions(period=2, missing=["-200"], decimal=",")
    with pytest.raises(InputError, match="Did you mean 'missing'"):
        ReadOptions.from_arguments(arguments, {"mising": 1})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("period", 0),
        ("period", "5"),
        ("missing", [[1]]),
        ("state", ["Auto"]),
        ("decimal", ";"),
        ("timezone", "../x"),
        ("encoding", "zip"),
        ("sheet", 1),
    ],
)
def test_bad_options(name, value):
    with pytest.raises(InputError, match=name):
        ReadOptions(**{name: value})
