"""This module holds the commands `parsim run` and `parsim resume`."""

import argparse
import atexit
import gc

import parsim
from parsim.cli import options
from parsim.simulation.stopping import listening

_OBJECTS_PER_COLLECTION = 200_000  # Python's default is 700.


def register(commands: options.Commands) -> None:
    run = options.command(commands, "run", _run, "Run a case.", parallel=True)
    options.add_case(run)
    run.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder for the run")
    run.add_argument("--overwrite", action="store_true", help="replace a run that is in DIR")
    resume = options.command(
        commands, "resume", _resume, "Continue a run from its checkpoint.", parallel=True
    )
    resume.add_argument("folder", metavar="DIR", help="the run's folder")
    options.add_settings(resume)
    for parser in (run, resume):
        parser.add_argument(
            "--walltime", metavar="H:MM:SS", help="stop with a checkpoint before this time is up"
        )
        parser.add_argument("--profile", action="store_true", help="report where the time went")
        parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def collect_seldom() -> None:
    """Makes the garbage collector run seldom.

    Imports make many objects and no garbage, and searching them takes a sixth of a short run.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _run(given: argparse.Namespace) -> int:
    collect_seldom()
    # Listening starts before the slow imports, so that an early signal does not kill the run.
    with listening():
        outcome = parsim.run(
            given.case,
            given.output,
            given.settings,
            overwrite=given.overwrite,
            walltime=given.walltime,
            profile=given.profile,
            quiet=given.quiet,
        )
    return 0 if outcome.finished else options.STOPPED_EARLY


def _resume(given: argparse.Namespace) -> int:
    collect_seldom()
    with listening():
        outcome = parsim.resume(
            given.folder,
            given.settings,
            walltime=given.walltime,
            profile=given.profile,
            quiet=given.quiet,
        )
    return 0 if outcome.finished else options.STOPPED_EARLY
