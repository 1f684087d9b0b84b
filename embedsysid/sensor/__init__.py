"""Tags to an estimate with a quality: input checks, late lab values, bias and scores."""

from embedsysid.sensor.config import SensorConfig, parse_sensor
from embedsysid.sensor.results import QUALITIES, REASONS, Errors, Refusal, Results, Score
from embedsysid.sensor.sensor import Sensor

__all__ = [
    "QUALITIES",
    "REASONS",
    "Errors",
    "Refusal",
    "Results",
    "Score",
    "Sensor",
    "SensorConfig",
    "parse_sensor",
]
