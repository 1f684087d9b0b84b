"""How closely `embedsysid-sim serve` keeps a file's own rate."""

import argparse
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack, closing
from itertools import takewhile
from pathlib import Path

import numpy as np
from embedsysid_sim import serve
from embedsysid_sim.feed import open_feed
from embedsysid_sim.generate import write_csv
from embedsysid_sim.pacing import paced
from embedsysid_sim.record import Record

from benchmarks.timing import duration, table
from embedsysid.history import ReadOptions
from embedsysid.links import create_link

ROWS, PERIOD, TAGS = 160, 0.05, tuple("ABCDEFGH")


def arrivals(history: Path, *options: str) -> list[float]:
    """When a client in another process has read each line."""
    command = [sys.executable, "-m", "embedsysid_sim", "serve", str(history), "--link", "serial", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        text = "".join(takewhile(lambda line: line.strip() != serve.END_OF_TABLE, process.stdout or ()))
        with closing(create_link(tomllib.loads(text)["link"], TAGS, (), PERIOD, None)) as link:
            link.open()
            return [time.perf_counter() for _ in range(ROWS) if link.read(10)]


def updates(history: Path, kind: str) -> list[float]:
    """When a polled server holds each row. A polling client would add its own interval."""
    parser = argparse.ArgumentParser()
    serve.add_arguments(parser)
    options, times = parser.parse_args([str(history), "--link", kind]), []
    with ExitStack() as resources:
        feed = open_feed(str(history), ReadOptions(), 0, resources)
        server = resources.enter_context(
            closing(serve.server_class(options)(feed, (), Record(None), options))
        )
        server.show(next(feed.rows()))
        server.start()
        for row in paced(feed.rows(), 1.0):
            server.show(row)
            times.append(time.perf_counter())
    return times


def wakings() -> list[float]:
    """What the machine allows: sleeping to the same deadlines, and doing nothing."""
    start, times = time.perf_counter(), []
    for row in range(ROWS):
        time.sleep(max(start + row * PERIOD - time.perf_counter(), 0))
        times.append(time.perf_counter())
    return times


def figures(times: list[float]) -> list[str]:
    late = np.array(times) - PERIOD * np.arange(ROWS)
    late -= late.min()
    drift = np.median(late[-ROWS // 4 :]) - np.median(late[: ROWS // 4])
    return [duration(late.mean()), duration(late.max()), f"{drift * 1e6:+.0f} µs"]


def run() -> str:
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder) / "history.csv"
        write_csv(
            history, dict(zip(TAGS, np.random.default_rng(0).random((len(TAGS), ROWS)), strict=True)), PERIOD
        )
        rows = [["Serial line read from a socket", *figures(arrivals(history))]]
        if sys.platform == "linux":
            rows += [["Serial line read from a pty", *figures(arrivals(history, "--pty", f"{folder}/wire"))]]
        rows += [["Modbus registers updated", *figures(updates(history, "modbus"))]]
        rows += [["OPC UA nodes updated", *figures(updates(history, "opcua"))]]
    rows += [["A bare sleep, for comparison", *figures(wakings())]]
    return table(["Event", "Mean error", "Worst error", "Drift"], rows)
