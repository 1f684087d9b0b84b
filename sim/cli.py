"""The `embedsysid-sim` command."""

import argparse
import sys
from collections.abc import Sequence

from embedsysid_sim import generate

from embedsysid.errors import InputError

# Each module has `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {"generate": (generate, "Write the history of a simulated plant to a CSV file.")}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="embedsysid-sim",
        description="Simulated plants, for trying embedsysid. None of this data comes from a real plant.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    arguments = parser.parse_args(argv)
    try:
        COMMANDS[arguments.command][0].run(arguments)
    except InputError as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
