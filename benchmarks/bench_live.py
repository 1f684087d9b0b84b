"""`embedsysid run` as a whole process, with its store: load, reply time and memory. Needs Linux."""

import os
import select
import socket
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.timing import duration, table

SENSORS, INPUTS, WINDOW = 1000, 4, 1000
LOAD_SECONDS = 12
REPLIES, PAUSE = 3000, 0.001
SOAK_PERIOD = 60
EPOCH = 1_750_000_000
ECHO = """
import serial, sys
port = serial.Serial(sys.argv[1])
while True:
    port.write(port.read(port.in_waiting or 1))
"""
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


@contextmanager
def started(*words: object) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, *map(str, words)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=ENVIRONMENT) as process:
        try:
            yield process
        finally:
            process.kill()


def plant(folder: Path, url: str, sensors: int, rows: int) -> list[bytes]:
    """Write a configuration, and a store in which every window is full. Returns the next lines."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(WINDOW + rows, sensors, INPUTS))
    y = X.sum(axis=2, keepdims=True) + 0.1 * rng.standard_t(3, (len(X), sensors, 1))
    values = np.concatenate([X, y], axis=2).reshape(len(X), -1)
    form = "%d" + ",%.5g" * values.shape[1] + "\n"
    lines = [(form % (EPOCH + i, *row.tolist())).encode() for i, row in enumerate(values)]
    tags = [[f"T{i}_{j}" for j in range(INPUTS + 1)] for i in range(sensors)]
    columns = ["time", *(tag for own in tags for tag in own)]
    (folder / "c.toml").write_text(
        f'period = 1\nstore = "s.db"\n[link]\nkind = "serial"\nurl = "{url}"\nreply = true\n'
        f"columns = {columns}\n"
        + "".join(f"[[sensor]]\ntarget = {own[-1]!r}\ninputs = {own[:-1]}\n" for own in tags)
    )
    (folder / "h.csv").write_bytes(",".join(columns).encode() + b"\n" + b"".join(lines[:WINDOW]))
    replay = [sys.executable, "-m", "embedsysid", "replay", "h.csv", "--config", "c.toml", "--store", "s.db"]
    subprocess.run(replay, cwd=folder, check=True, stdout=subprocess.DEVNULL, env=ENVIRONMENT)
    return lines[WINDOW:]


def cpu_seconds(process: subprocess.Popen[bytes]) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def load(folder: Path) -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        lines = plant(folder, f"socket://127.0.0.1:{server.getsockname()[1]}", SENSORS, 1 + LOAD_SECONDS)
        with started("-m", "embedsysid", "run", folder / "c.toml") as process:
            peer = server.accept()[0]
            with peer, peer.makefile("rb") as replies:
                for i, line in enumerate(lines):
                    if i == 1:
                        start, before = time.monotonic(), cpu_seconds(process)
                    peer.sendall(line)
                    assert not any(replies.readline().endswith(b"bad\n") for _ in range(SENSORS))
                    time.sleep(max(start + i - time.monotonic(), 0) if i else 0)
                return f"{(cpu_seconds(process) - before) / (time.monotonic() - start):.1%} of one core"


def reply_times(master: int, lines: list[bytes]) -> str:
    while not select.select([master], [], [], 0.2)[0]:  # opening the port drops what came before
        os.write(master, lines[0])
    while select.select([master], [], [], 0.2)[0]:
        os.read(master, 4096)
    times = []
    for line in lines[1:]:
        reply, start = b"", time.perf_counter()
        os.write(master, line)
        while not reply.endswith(b"\n"):
            reply += os.read(master, 4096)
        times.append(time.perf_counter() - start)
        assert reply.count(b"\n") == 1 and not reply.endswith(b"bad\n")
        time.sleep(PAUSE)
    return f"{duration(np.median(times))}, {duration(np.quantile(times, 0.99))}"


def latency(folder: Path) -> tuple[str, str]:
    master, slave = os.openpty()
    try:
        tty.setraw(slave)
        lines = plant(folder, os.ttyname(slave), 1, 1 + REPLIES)
        with started("-m", "embedsysid", "run", folder / "c.toml"):
            ours = reply_times(master, lines)
        with started("-c", ECHO, os.ttyname(slave)):
            return ours, reply_times(master, lines)
    finally:
        os.close(master)
        os.close(slave)


def run() -> str:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as many:
        (ours, echo), share = latency(Path(one)), load(Path(many))
    soak = [sys.executable, "-m", "benchmarks.study_live_soak", str(SOAK_PERIOD)]
    growth = subprocess.check_output(soak, cwd=Path(__file__).parent.parent, text=True, env=ENVIRONMENT)
    rows = [
        [f"{SENSORS:,} LAV sensors on {SENSORS * (INPUTS + 1):,} tags, every second", share],
        ["From a line to its reply, one sensor: median, 99th percentile", ours],
        ["The same for a bare pyserial echo", echo],
        [f"Growth of memory from day 1 to day 30, a sample every {SOAK_PERIOD} s", growth.strip()],
    ]
    return table(["Measure", "Result"], rows)
