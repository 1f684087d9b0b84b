"""`embedsysid replay`, file to file, as a whole process: its speed, and its memory at two lengths."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import best_of, duration, table

LENGTHS = (1_000_000, 4_000_000)
STRETCH = 100_000  # rows of distinct values, which longer files repeat
REPLAY = "from embedsysid.cli import main; assert main() == 0"
PANDAS = """
import pandas
data = pandas.read_csv(sys.argv[1])
mean = data.iloc[:, 1:10].mean(axis=1)
columns = dict(sensor="Y", estimate=mean, measured=data.Y, quality="good", reason="", band=mean / 7)
data[["time"]].assign(**columns).to_csv(sys.argv[2], index=False)
"""
# The process reports its own peak: what the parent can ask for includes the parent's size.
PEAK = """
if os.path.exists("/proc/self/status"):
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


def write_history(path: Path, rows: int) -> None:
    """An ISO time, nine correlated inputs and a target with heavy-tailed noise, every 5 s."""
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.integers(0, 3, 9)
    drift = np.cumsum(rng.normal(size=(STRETCH, 9)), axis=0) / 300
    inputs = 10 + (drift + rng.normal(size=(STRETCH, 9))) @ rng.normal(size=(9, 9)) / 3
    values = np.column_stack([inputs * scales, 50 + inputs @ rng.normal(size=9) + rng.standard_t(3, STRETCH)])
    cells = [",".join(f"{value:.6g}" for value in row) for row in values.tolist()]
    with path.open("w") as file:
        file.write("time," + "".join(f"X{i}," for i in range(9)) + "Y\n")
        for first in range(0, rows, STRETCH):
            times = np.datetime64("2025-01-01T00:00:00") + 5 * np.arange(first, first + STRETCH)
            file.writelines(f"{time},{row}\n" for time, row in zip(times.astype(str), cells, strict=True))


def measure(what: str, rows: int, repeats: int, program: str, *arguments: object) -> list[str]:
    command = [sys.executable, "-c", f"import os, sys\n{program}\n{PEAK}", *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    peaks: list[str] = []

    def once() -> None:
        done = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
        peaks.extend(done.stderr.split()[-1:])

    seconds = best_of(once, repeats)
    peak = f"{max(map(int, peaks)) * 1024 / 1e6:.0f} MB" if peaks else "not measured"
    return [what, f"{rows:,}", duration(seconds), f"{round(rows / seconds, -3):,.0f}", peak]


def run() -> str:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        history, out = Path(folder, "history.csv"), Path(folder, "estimates.csv")
        for rows in LENGTHS:
            write_history(history, rows)
            replay = [REPLAY, "replay", history, "--target", "Y", "--out", out]
            lines.append(
                measure("Replay, LAV learning every 100th row", rows, 3, *replay, "--lab-every", 100)
            )
            if rows == LENGTHS[0]:
                peer = measure(
                    "pandas: the same reading and writing, no model", rows, 1, PANDAS, history, out
                )
    return table(["Work", "Rows", "Time", "Rows/s", "Peak memory"], [*lines, peer])
