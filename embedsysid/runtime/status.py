"""The snapshot that a run gives of itself, and what it means some time later. See docs/live.md."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from embedsysid.parsing.times import format_time
from embedsysid.runtime.store import Block
from embedsysid.sensor import QUALITIES, REASONS, Results, Sensor

Latest = dict[str, Any]
IDLE_INTERVAL = 10.0  # seconds between snapshots while nothing changes
UNRESPONSIVE_AFTER = 3 * IDLE_INTERVAL


def latest_of(sensor: Sensor, result: Results | None) -> list[Latest]:
    """The state of each output, after the last row of `result`."""
    counts, errors = sensor.lab_counts(), sensor.recent_error
    shared = {
        "quality": QUALITIES[result.quality.item(-1)] if result else "bad",
        "reason": REASONS[result.reason.item(-1)] if result else "no sample yet",
        "lab_learned": counts["learned"],
        "lab_refused": sum(counts.values()) - counts["learned"],
    }
    shared["suspect"] = sensor.suspect_input if result and shared["reason"] else None
    return [
        {
            "name": name,
            "estimate": _number(result.estimate.item(-1, j)) if result else None,
            "band": _number(result.band.item(-1, j)) if result else None,
            "recent_error": _number(errors[j]),
            **shared,
        }
        for j, name in enumerate(sensor.output_names)
    ]


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def replay_snapshot(sensors: Sequence[Sensor], newest: Block) -> dict[str, Any]:
    return {
        "command": "replay",
        "updated": time.time(),
        "sample_time": format_time(newest.records["time"][-1], newest.layout.clock),
        "sensors": [each for sensor in sensors for each in latest_of(sensor, newest.results(sensor.name))],
    }


def as_of(snapshot: Mapping[str, Any], now: float, alive: bool) -> dict[str, Any]:
    """The status at the UTC time `now`. Only a run that lives and hears its link has an estimate to trust."""
    status = dict(snapshot)
    if status["command"] == "replay":
        return status | {"state": "replaying" if alive else "replayed", "age_s": None}
    since = max(now - status["updated"], 0.0)
    if status["state"] == "running" and (not alive or since > UNRESPONSIVE_AFTER):
        status["state"] = "not responding" if alive else "died"
    # A snapshot may lag the samples by one interval. A loop that hangs cannot tell of the silence itself.
    overdue = False
    if status["age_s"] is not None:
        status["age_s"] += since
        overdue = status["age_s"] > status["silence_s"] + status["interval_s"] + 1
    reason = None
    if status["state"] != "running":
        reason = "not responding" if status["state"] == "not responding" else "not running"
        status["link"] = status["link"] | {"connected": False}
    elif status["silent"] or overdue:
        reason, status["silent"] = "link silent", True
    if reason:
        withdrawn = {"quality": "bad", "reason": reason, "suspect": None}
        status["sensors"] = [each | withdrawn for each in status["sensors"]]
    return status
