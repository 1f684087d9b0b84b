"""Run sensors over history, and score the estimates that they would have given live."""

import argparse
import sys
from contextlib import ExitStack, redirect_stdout

from embedsysid.cli import sensors as sensor_options
from embedsysid.cli.console import ProgressLine
from embedsysid.cli.settings import parse_settings, with_settings
from embedsysid.cli.summary import data_record, print_summary, sensor_record
from embedsysid.errors import InputError, whole_number
from embedsysid.files import replacing
from embedsysid.runtime.replay import Sink, Tally, blocks_for, replay
from embedsysid.runtime.results_csv import ResultsCSV
from embedsysid.sensor import Sensor
from embedsysid.sensor.config import MAX_ROWS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="E.csv", help="write every estimate to this file; - for standard output")
    add("--save", metavar="M.json", help="write the final model; M.NAME.json for each of several sensors")
    add("--json", action="store_true", help="print the summary as JSON")
    add = parser.add_argument_group("treating a continuous target as a lab would give it").add_argument
    add("--lab-every", type=int, metavar="N", help="learn only rows 0, N, 2N, ...; scores use every row")
    add("--lab-delay", type=int, metavar="D", help="learn each after the estimate for the row D later")
    sensor_options.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    settings, lab = parse_settings(arguments.set), {}
    if arguments.lab_every is not None:
        lab["every"] = whole_number("--lab-every", arguments.lab_every, 1, MAX_ROWS)
    if arguments.lab_delay is not None:
        lab["lag"] = whole_number("--lab-delay", arguments.lab_delay, 0, MAX_ROWS)
    piped = arguments.out in ("-", "/dev/stdout")
    out = None if piped else arguments.out
    if piped and arguments.json:
        raise InputError("--json and --out cannot both write to standard output. Name a file for --out")

    with sensor_options.open_job(arguments, lab) as job, ExitStack() as outputs:
        saves = job.checked_outputs(arguments.save, {"--out": out})
        blocks = blocks_for(job.history, job.configs)
        sensors = [Sensor(config, job.period) for config in with_settings(job.configs, settings)]
        tally = Tally(sensors)
        sinks: list[Sink] = [tally]
        if arguments.out is not None:
            file = sys.stdout.buffer if out is None else outputs.enter_context(replacing(out))
            sinks.append(ResultsCSV(file, sensors, job.history.clock))
        with ProgressLine() as progress:
            replay(job.shown(blocks, progress), sensors, sinks)
        for sensor, path in zip(sensors, saves, strict=True):
            if path:
                sensor.save(path)

    summary = data_record(job.history, tally.rows, tally.start, tally.end)
    summary |= {"notes": job.history.notes + job.notes, "in_sample": False, "out": out}
    summary["sensors"] = [
        sensor_record(sensor, sensor.scores(), path)
        | {"quality": tally.qualities(sensor), "reasons": tally.reasons(sensor)}
        | {"missing_inputs": tally.missing_inputs(sensor)}
        | {"lab": sensor.lab_counts(), "problem": tally.why_no_estimate(sensor)}
        for sensor, path in zip(sensors, saves, strict=True)
    ]
    with redirect_stdout(sys.stderr if piped else sys.stdout):
        print_summary(summary, arguments.json)
