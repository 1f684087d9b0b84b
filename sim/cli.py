"""The `embedsysid-sim` command."""

import argparse
from collections.abc import Sequence

from embedsysid_sim import generate, serve

from embedsysid.cli.console import guarded

# Each module has `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "generate": (generate, "Write the history of a simulated plant to a CSV file."),
    "serve": (serve, "Stand in for a DCS: serve a history over a live link, with faults if wanted."),
}


def main(argv: Sequence[str] | None = None) -> int:
    return guarded("embedsysid-sim", lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> None:
    parser = argparse.ArgumentParser(
        prog="embedsysid-sim",
        description="Simulated plants and a simulated DCS, for trying embedsysid before there is a plant.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    arguments = parser.parse_args(argv)
    COMMANDS[arguments.command][0].run(arguments)
