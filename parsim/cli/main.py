"""This module is the entry point of the `parsim` command."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

import parsim
from parsim.cli import (
    analysis,
    cases,
    doctor,
    export,
    figures,
    fit,
    running,
    stability,
    submit,
    sweep,
    view,
)
from parsim.cli.options import CommandParser
from parsim.errors import ParsimError
from parsim.simulation.launching import launcher


def command_parser() -> CommandParser:
    parser = CommandParser(
        prog="parsim", description=parsim.__doc__.partition("\n")[0] if parsim.__doc__ else None
    )
    parser.add_argument("--version", action="version", version=f"parsim {parsim.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    results = view, figures, export
    for module in (running, cases, doctor, *results, analysis, stability, fit, submit, sweep):
        module.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit code. An error becomes one message from one rank."""
    speaks, parser = launcher.is_first_rank(), command_parser()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with redirect_stdout(sys.stdout if speaks else io.StringIO()):
            arguments = parser.parse_args(argv)
            if "action" not in arguments:
                parser.print_help()
            elif arguments.parallel:
                return arguments.action(arguments) or 0
            elif speaks:
                with launcher.apart():
                    return arguments.action(arguments) or 0
        return 0
    except launcher.LaunchError as error:
        message, code, speaks = str(error), error.exit_code, speaks and error.is_first
    except ParsimError as error:
        message, code = str(error), error.exit_code
    except MemoryError:
        message, code = (
            "out of memory. Use fewer cells or more nodes; `parsim check` gives the need.",
            1,
        )
    except KeyboardInterrupt:
        message, code = "interrupted.", 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    if speaks:
        print(f"error: {message}", file=sys.stderr, flush=True)
    # Before MPI starts, a failing rank would have mpirun kill the first one in mid-sentence.
    return code if speaks or "mpi4py.MPI" in sys.modules else 0
