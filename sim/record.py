"""What the simulated DCS was sent back."""

import csv
import math
import re
import threading
import time
from collections import Counter
from typing import TextIO

from embedsysid.links.link import QUALITIES

FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]+(e[-+]?\d+)?$)")  # what a spreadsheet would run


class Record:
    """Servers add to it from their own threads."""

    def __init__(self, file: TextIO | None) -> None:
        self._file, self._lock = file, threading.Lock()
        self.qualities: Counter[str] = Counter()
        self.last_arrival = -math.inf  # on the monotonic clock
        self._write("time", "sensor", "estimate", "quality", "heartbeat")

    def add(self, stamp: str, sensor: str, estimate: object, quality: str, heartbeat: object = None) -> None:
        self.last_arrival = time.monotonic()
        self.qualities[quality if quality in QUALITIES else "unreadable"] += 1
        self._write(stamp, sensor, estimate, quality, heartbeat)

    def add_unreadable(self, data: bytes) -> None:
        self.add("", "", None, repr(data[:200]))

    def _write(self, *cells: object) -> None:
        with self._lock:
            if self._file:
                texts = ("" if cell is None else str(cell) for cell in cells)
                csv.writer(self._file, lineterminator="\n").writerow(
                    "'" + t if FORMULA.match(t) else t for t in texts
                )
                self._file.flush()
