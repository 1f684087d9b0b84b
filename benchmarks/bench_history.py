"""Reading history files, beside pandas and NumPy."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import best_of, table
from embedsysid.history import open_history

ROWS, TAGS = 500_000, 10


def write(path: Path, number: str, long: bool) -> None:
    rows = ROWS // TAGS if long else ROWS
    values = np.random.default_rng(0).normal(50, 10, (rows, TAGS)).tolist()
    times = np.datetime_as_string(np.datetime64("2025-01-01T00:00:00") + 5 * np.arange(rows))
    tags = [f"TAG{index}" for index in range(TAGS)]
    with path.open("w") as file:
        print("time", *(["tag", "value"] if long else tags), sep=",", file=file)
        for time, row in zip(times, values, strict=True):
            cells = map(number.format, row)
            if long:
                file.writelines(f"{time},{tag},{cell}\n" for tag, cell in zip(tags, cells, strict=True))
            else:
                print(time, *cells, sep=",", file=file)


def with_embedsysid(path: Path) -> None:
    with open_history([path]) as history:
        for _ in history.blocks():
            pass


def with_pandas(path: Path, precision: str | None, long: bool) -> None:
    frame = pd.read_csv(path, parse_dates=["time"], date_format="ISO8601", float_precision=precision)
    if long:
        frame.pivot(index="time", columns="tag", values="value")


def with_numpy(path: Path) -> None:
    np.loadtxt(path, [("time", "M8[s]"), ("values", float, TAGS)], delimiter=",", skiprows=1)


def rate(work: Callable[[], None]) -> str:
    return f"{ROWS / best_of(work, 3) / 1e6:.2f}"


def run() -> str:
    cases = [("Wide, 6 digits", "{:.6g}", False), ("Wide, 17 digits", "{:.17g}", False)]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "history.csv"
        for name, number, long in [*cases, ("A row per tag and time, 6 digits", "{:.6g}", True)]:
            write(path, number, long)
            pandas = [rate(partial(with_pandas, path, precision, long)) for precision in ("round_trip", None)]
            numpy = "–" if long else rate(partial(with_numpy, path))
            rows.append([name, rate(partial(with_embedsysid, path)), *pandas, numpy])
    return table(["Million lines a second", "embedsysid", "pandas, exact", "pandas, default", "NumPy"], rows)
