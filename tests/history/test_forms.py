"""One table, saved in many ways, reads the same."""

import gzip
import os
import threading
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from embedsysid.history import source

TAGS = ("FIC101.PV", "Temp °C", "AI\\EIA1_1")
MOMENTS = [datetime(2025, 11, 12, 23, 57) + timedelta(seconds=5 * row) for row in range(60)]
TIMES = [(moment - datetime(1970, 1, 1)).total_seconds() for moment in MOMENTS]
VALUES = np.random.default_rng(0).normal([5, 2000, 0], [1, 500, 1], (60, 3)).round(4)


def table(separator=",", time="{0:%Y-%m-%d %H:%M:%S}", number=str, name="time", step=1, units=()):
    rows = [
        [time.format(moment, seconds, seconds / 86400 + 25569), *map(number, values)]
        for moment, seconds, values in zip(MOMENTS, TIMES, VALUES.tolist(), strict=True)
    ]
    return "".join(separator.join(row) + "\n" for row in [[name, *TAGS], *units, *rows[::step]])


def comma(number):
    return str(number).replace(".", ",")


def long_table(by_tag=False, step=1, header="Tagname,TimeStamp,Value,DataQuality\n"):
    cells = [(row, column) for row in range(60)[::step] for column in range(3)]
    cells.sort(key=lambda cell: cell[1] * by_tag)
    return header + "".join(f"{TAGS[c]},{MOMENTS[r]},{VALUES[r, c]},Good\n" for r, c in cells)


def pairs(header):
    rows = (",".join(f"{moment},{x}" for x in values) for moment, values in zip(MOMENTS, VALUES, strict=True))
    return "\n".join([header, *rows])


CLEAN = table()
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN[:-1],
    "zeros after a power cut": CLEAN + "\0" * 50,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "padded": table(" , "),
    "tabs": table("\t"),
    "bars": table("|"),
    "blanks": table("   "),
    "decimal commas": table(";", number=comma),
    "quoted decimal commas": table(number=lambda x: f'"{comma(x)}"'),
    "thousands": table(";", number=lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))),
    "declared separator": "sep=;\n" + table(";"),
    "titles": "Trend export\nInterval,5\nPlant,North,,\n\n" + CLEAN,
    "titles with dates": "2025-11-14,,,\nDate,2025-11-14,Line,B\n" + CLEAN,
    "recorder": "Model\tGX\nInterval\t5\nCh\tA\tB\tC\n" + table("\t", name="Tag", units=[["Unit", *"VAW"]]),
    "units": table(units=[["", "t/h", "°C", "-"]]),
    "comments": "# exported\n" + CLEAN + "# end, at last\nEnd of report\n",
    "total": CLEAN + "Total,1,2,3\n",
    "line break in a name": CLEAN.replace("Temp °C", '"Temp\n°C"'),
    "header repeated": CLEAN + CLEAN.splitlines()[0] + "\n",
    "newest first": table(step=-1),
    "day first": table(time="{0:%d/%m/%Y %H:%M:%S}"),
    "month first": table(time="{0:%m/%d/%y %I:%M:%S %p}"),
    "dots": table(time="{0:%d.%m.%Y %H.%M.%S}"),
    "month name": table(time="{0:%d-%b-%y %H:%M:%S}"),
    "utc": table(time="{0:%Y-%m-%dT%H:%M:%S}.000Z"),
    "date and time apart": table(time="{0:%Y/%m/%d,%H:%M:%S}", name="Date,Time"),
    "date at midnight, and time": table(time="{0:%Y-%m-%d 00:00:00,%H:%M:%S}", name="Date,Time"),
    "epoch": table(time="{1:.0f}"),
    "epoch milliseconds": table(time="{1:.0f}000", name="timestamp"),
    "excel serial": table(time="{2:.9f}"),
    "excel serial, few digits": table(time="{2:.5f}"),
    "epoch under any name": table(time="{1:.0f}", name="when"),
    "excel serial under any name": table(time="{2:.9f}", name="when"),
    "long": "[Data]\n" + long_table(),
    "long by tag": long_table(by_tag=True),
    "long, newest first": long_table(step=-1),
    "long without header": long_table(header=""),
    "pairs": pairs(",".join(f"{tag} Time,{tag} ValueY" for tag in TAGS)),
    "pairs under their tags": pairs(",,".join(TAGS) + ",\n" + ",".join(["Time,Value"] * 3)),
}


def assert_clean(result):
    assert (result.tags, result.period) == (TAGS, 5)
    assert_array_equal(result.times, TIMES)
    assert_array_equal(result.values, VALUES)


@pytest.mark.parametrize("piece_bytes", [source.PIECE_BYTES, 100])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_one(read, monkeypatch, form, piece_bytes):
    monkeypatch.setattr(source, "PIECE_BYTES", piece_bytes)
    assert_clean(read(FORMS[form]))


def test_overlapping_files_in_any_order_and_spelling(read):
    header, *lines = CLEAN.splitlines(keepends=True)
    result = read(header.lower() + "".join(lines[25:]), header + "".join(lines[:30]))
    assert_clean(result)
    assert "earlier file covers their time: 5" in result.notes


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(read, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()])
    writer.start()
    assert_clean(read(pipe))
    writer.join()


def test_a_named_code_page(read):
    assert read("Давление,b\n1,2\n".encode("cp1251"), encoding="cp1251").tags == ("Давление", "b")


@pytest.mark.parametrize(
    ("text", "tags", "values"),
    [
        ("1 2\n3 4\n", ("c1", "c2"), [[1, 2], [3, 4]]),
        ("1,5 2,5\n3,5 4,5\n", ("c1", "c2"), [[1.5, 2.5], [3.5, 4.5]]),
        ("Bad,2\n3,4\n", ("c1", "c2"), [[np.nan, 2], [3, 4]]),
        ("a,b\n1,2", ("a", "b"), [[1, 2]]),
        ("# a b\n1 2\n", ("a", "b"), [[1, 2]]),
        ("y\n1\n\n3\n", ("y",), [[1], [np.nan], [3]]),
        ("a,b\nBad,No Data\n3,4\n", ("a", "b"), [[np.nan, np.nan], [3, 4]]),
        ("a,b\n#N/A,2\n3,4\n", ("a", "b"), [[np.nan, 2], [3, 4]]),
        ("a\tb\tc\n\t2\t\n4\t5\t6\n", ("a", "b", "c"), [[np.nan, 2, np.nan], [4, 5, 6]]),
        ("a,lab\n1,\n2,\n", ("a", "lab"), [[1, np.nan], [2, np.nan]]),
        (",a,b\n0,1,2\n1,3,4\n", ("c1", "a", "b"), [[0, 1, 2], [1, 3, 4]]),
        ("1,,2\n3,,4\n", ("c1", "c2", "c3"), [[1, np.nan, 2], [3, np.nan, 4]]),
        ("Total,b\n1,2\n3,4\n\nSum,6\nMax,4\n", ("Total", "b"), [[1, 2], [3, 4]]),
        ("a,a\n1,2\n", ("a", "a#2"), [[1, 2]]),
        ("time,101,102\n0,1,2\n5,3,4\n", ("101", "102"), [[1, 2], [3, 4]]),
        ("T,Quality\n1,2\n3,4\n", ("T", "Quality"), [[1, 2], [3, 4]]),
        ("time,signal,value\n0,1,2\n1,3,4\n", ("signal", "value"), [[1, 2], [3, 4]]),
        ('a,remark,b\n1,"two\nlines, ""quoted""",2\n3,5" pipe,4\n', ("a", "b"), [[1, 2], [3, 4]]),
        ("a,b\n1,2\n3,4\n5", ("a", "b"), [[1, 2], [3, 4]]),
    ],
)
def test_small_tables(read, text, tags, values):
    result = read(text)
    assert result.tags == tags
    assert_array_equal(result.values, values)


def test_sentinels_states_and_quality_columns(read):
    text = "a,a Quality,mode\n1,Good,Auto\n2,Bad,Man\n-999.0,Good,Auto\n4,Uncertain,Lost\n"
    result = read(text, missing=[-999], state=["auto=1", "Man=0"])
    assert_array_equal(result.values, [[1, 1], [np.nan, 0], [np.nan, 1], [np.nan, np.nan]])
    assert "bad quality: 2" in result.notes
    assert "missing: 1" in result.notes
