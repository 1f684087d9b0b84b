"""Rows at their own rate. Every deadline counts from the start, so lateness never adds up."""

import time
from collections.abc import Iterable, Iterator

from embedsysid_sim.feed import Row

LONGEST_SLEEP = 60.0  # seconds; sleep() refuses the longest gaps


def paced(rows: Iterable[Row], speed: float) -> Iterator[Row]:
    start = None
    for row in rows:
        start = time.perf_counter() if start is None else start
        while (left := start + row.due / speed - time.perf_counter()) > 0:
            time.sleep(min(left, LONGEST_SLEEP))
        yield row
